"""N-GenIC's phases, A_s, massive neutrinos and local f_NL."""

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pmsim
from pmsim.backend.cpu.ranlux import uniforms
from pmsim.initial.from_field import BigBang

from ..support.helpers import ROOT, config, error

pytestmark = pytest.mark.any_ranks
H, N_S = 0.6711, 0.9624


def modes_of(settings, which=BigBang.linear_density, **field):
    simulation = pmsim.Simulation(settings, **field)
    local = simulation.team.backend.to_host(which(simulation.plan.start, simulation.lattice))
    return np.concatenate(simulation.team.comm.allgather(local), axis=1)


def numbers(side):
    n = np.fft.fftfreq(side, 1 / side)
    return np.array(np.meshgrid(n, n, np.arange(side // 2 + 1), indexing="ij"))


def test_ranlux_gives_gsls_numbers():
    words = (uniforms(np.array(1), 10_000) * 2**48).astype(np.int64)
    assert (
        words[:2].tolist() == [234896157671761, 173586188755874] and words[-1] >> 16 == 1998227290
    )


def test_ngenic_phases(device):
    (expected,) = (v for v in np.load(ROOT / "tests/data/ngenic_16.npz").values() if v.ndim == 3)
    settings = config(initial={"generator": "ngenic", "seed": 5}, compute__device=device)
    used = expected != 0
    assert abs(modes_of(settings, BigBang.white_modes) - expected)[used].max() < 1e-14
    plain = modes_of(settings)
    paired = modes_of(settings.replace({"initial": {"fixed": True, "inverted": True}}))
    assert not plain[~used].any() and paired[used] == pytest.approx(
        -plain[used] / abs(expected[used])
    )
    finer = modes_of(settings.replace({"box.particles": 20}))
    assert finer[:8, :8, :8] == pytest.approx(plain[:8, :8, :8])


def camb_results(m_nu=0.0):
    import camb

    densities = {"ombh2": 0.049 * H**2, "omch2": 0.251 * H**2 - m_nu / 93.14, "mnu": m_nu}
    parameters = camb.set_params(
        H0=100 * H, ns=N_S, As=2.1e-9, num_massive_neutrinos=3, WantCls=False, **densities
    )
    return camb.get_results(parameters.set_matter_power(redshifts=[0], kmax=10))


@pytest.mark.thorough
def test_a_s_gives_cambs_sigma8(folder, comm):
    results = comm.on_root(
        lambda: (
            r := camb_results(),
            (r.get_sigma8_0(), r.get_matter_transfer_data().transfer_data),
        )[1]
    )
    sigma8, (k, *_, total) = results[0], results[1][:7, :, 0].astype(float)
    tables = {"camb-transfer": total, "class-transfer": -total * (k * H) ** 2}
    cases = [({"initial__spectrum": "camb"}, None, 1e-3), ({}, None, 0.03)]
    cases += [({"initial__spectrum_format": name}, (k, t), 1e-3) for name, t in tables.items()]
    for changes, table, limit in cases:
        found = pmsim.Simulation(
            config(cosmology__A_s=2.1e-9, **changes), spectrum=table
        ).plan.start.linear
        assert found.sigma8 == pytest.approx(sigma8, rel=limit)


@pytest.mark.parametrize(
    ("changes", "table", "message"),
    [
        ({"cosmology": {"A_s": 2e-9, "sigma8": 0.8}}, None, "both set the amplitude"),
        ({"cosmology__A_s": 2e-9}, True, "amplitude of its own"),
        ({"cosmology__f_nl": 10}, True, "needs that A_s"),
        ({"cosmology__m_nu": 0.1}, None, "no massive neutrinos"),
        ({"initial": {"generator": "ngenic", "seed": 2**31}}, None, "31 bits"),
    ],
)
def test_refusals(changes, table, message):
    spectrum = table and pmsim.Simulation(config()).plan.start.linear.spectrum
    with pytest.raises(pmsim.InputError, match=message):
        pmsim.Simulation(config(**changes), spectrum=spectrum)


@pytest.mark.parametrize("m_nu", [0.1, 0.3])
@pytest.mark.thorough
def test_neutrinos_give_cambs_cold_spectrum(m_nu, folder, comm):
    def expected():
        cold = camb_results(m_nu).get_matter_power_interpolator(False, "delta_nonu", "delta_nonu")
        radius = np.linalg.norm(np.mgrid[-3:4, -3:4, -3:4], axis=0)
        return [
            cold.P(0, np.sort(2 * np.pi / 8000 * radius[radius // 1 == b])).mean()
            for b in (1, 2, 3)
        ]

    initial, cosmology = {"spectrum": "camb", "fixed": True}, {"m_nu": m_nu, "A_s": 2.1e-9}
    pmsim.run(
        config(
            24, 8000, initial=initial, cosmology=cosmology, output__directory=folder, time__steps=4
        )
    )
    assert np.loadtxt(folder / "power_000.txt")[:3, 1] == pytest.approx(
        comm.on_root(expected), rel=0.003
    )
    with h5py.File(folder / "snapshot_000.hdf5") as file:
        omega_cb = file["Header"].attrs["MassTable"][1] * 24**3 / 8000**3 / 27.7536627
    assert omega_cb == pytest.approx(0.3 - m_nu / 93.14 / H**2)
    assert "neutrinos" in (folder / "gadget4_000.txt").read_text()


@pytest.mark.thorough
def test_sigma8_is_that_of_all_matter_for_every_kind_of_spectrum(warned):
    results = camb_results(0.4)
    k, cdm, baryons, _, _, hot, total, cold = (
        results.get_matter_transfer_data().transfer_data[:8, :, 0].astype(float)
    )
    as_class = {"k (h/Mpc)": k, "d_b": -baryons * k**2, "d_cdm": -cdm * k**2}
    power = results.get_matter_power_interpolator(False, "delta_nonu", "delta_nonu").P(0, k)
    camb = {"k/h": k, "CDM": cdm, "no_nu": cold, "total": total}
    cases = [
        ({"spectrum": "camb"}, None, False),
        ({}, camb, False),
        ({"spectrum_columns": [1, 3]}, camb, False),
        ({}, as_class | {"d_m": -total * k**2}, False),
        ({}, as_class | {"d_ncdm[0]": -hot * k**2}, False),
        ({}, as_class | {"d_tot": -total * k**2}, False),
        ({}, {"k": k, "P_cb": power, "P_m": power * (total / cold) ** 2}, False),
        ({}, as_class, True),
    ]
    at = np.searchsorted(k, [0.01, 0.2])
    expected = power[at] * (0.8 / results.get_sigma8_0()) ** 2
    for initial, table, is_fitted in cases:
        settings = config(cosmology={"m_nu": 0.4, "sigma8": 0.8}, initial=initial)
        found = pmsim.Simulation(settings, spectrum=table).linear_power(k[at], 0)
        assert found == pytest.approx(expected, rel=0.006 if is_fitted else 0.002), table and [
            *table
        ]
        assert ("a fit gives" in warned()) == is_fitted
    pmsim.Simulation(settings, spectrum={"k": k, "P_cb": power})
    assert "taken as that of cold matter" in warned()


def test_growth_with_neutrinos_against_an_ode():
    background = config(cosmology__m_nu=1.0).cosmology.background
    smooth = 1.0 / 93.14 / H**2 / 0.3

    def rates(x, y):
        matter = 0.3 / (0.3 + 0.7 * np.exp(3 * x))
        pull, drag = 1.5 * matter * (1 - smooth), 2 - 1.5 * matter
        return [y[1], pull * y[0] - drag * y[1], y[3], pull * (y[2] - y[0] ** 2) - drag * y[3]]

    solved = solve_ivp(
        rates, (-30, 0), [1e-12, 1e-12, 0, 0], t_eval=[-1, 0], rtol=1e-10, atol=1e-40
    ).y
    D, rate, E, _ = solved[:, 0]
    found = background.growth(np.exp(-1))
    assert (found.D, found.f, found.E) == pytest.approx(
        (D / solved[0, 1], rate / D, E / solved[0, 1] ** 2), rel=1e-7
    )


@pytest.mark.parametrize("integrator", ["powerfrog", "bullfrog"])
def test_the_first_step_with_neutrinos_has_the_right_second_order(integrator):
    spectrum = pmsim.Simulation(config()).plan.start.linear.spectrum
    settings = config(
        cosmology__m_nu=3.0,
        time={"redshifts": [99], "integrator": integrator},
        initial__spectrum_header=False,
        initial__spectrum_check=False,  # which sees that these neutrinos have suppressed nothing
    )
    simulation = pmsim.Simulation(settings, spectrum=spectrum)
    growth = simulation.plan.cosmology.background.growth(0.01)
    assert simulation.schedule[0].p == pytest.approx(1 + 4 * growth.E / growth.D**2, rel=1e-5)
    massless = pmsim.Simulation(config())
    second, usual = (
        s.lpt(2, 0).local_displacements() - s.lpt(1, 0).local_displacements()
        for s in (simulation, massless)
    )
    assert error(second, usual * growth.E / growth.D**2 / (-3 / 7)) < 1e-4


def potential_amplitudes(k):
    return np.sqrt(9 / 25 * 2 * np.pi**2 * 2.1e-9 / k**3 * (k * H / 0.05) ** (N_S - 1))


def test_f_nl_against_numpy(device):
    settings = config(12, 500, cosmology={"A_s": 2.1e-9, "f_nl": 300}, compute__device=device)
    noise, n = np.random.default_rng(0).standard_normal((12,) * 3), numbers(12)
    kept = (abs(n).max(axis=0) < 6) & n.any(axis=0)
    k = np.where(kept, 2 * np.pi / 500 * np.linalg.norm(n, axis=0), 1)
    phi = np.fft.rfftn(noise) * potential_amplitudes(k) * kept / (12 * 500) ** 1.5
    fine, where = np.zeros((24, 24, 13), complex), tuple(n.astype(int))
    fine[where] = phi
    square = np.fft.rfftn(np.fft.irfftn(fine, norm="forward") ** 2, norm="forward")[where]
    M = np.sqrt(pmsim.Simulation(settings).linear_power(k, 0)) / potential_amplitudes(k)
    assert error(modes_of(settings, noise=noise), M * (phi + 300 * square * kept)) < 1e-12


def test_f_nl_gives_the_tree_level_bispectrum():
    """With fixed amplitudes and both signs, ⟨δ³⟩ is the sum of B over all triangles."""
    settings, n = config(24, 1000, cosmology__A_s=2.1e-9, initial__fixed=True), numbers(24)
    radius = np.linalg.norm(n, axis=0)
    inside = (radius > 0) & (radius < 7.5)
    k = 2 * np.pi / 1000 * np.where(inside, radius, 1)

    def real(modes):
        return np.fft.irfftn(modes * inside, norm="forward")

    plus, minus = (real(modes_of(settings.replace({"cosmology.f_nl": f}))) for f in (100, -100))
    P = potential_amplitudes(k) ** 2
    M = np.sqrt(pmsim.Simulation(settings).linear_power(k, 0) / P)
    expected = 6 * 100 * np.mean(real(M * P) ** 2 * real(M)) / 1000**6
    assert expected > 0 and np.mean(plus**3 - minus**3) / 2 == pytest.approx(expected, rel=0.1)
