"""Users' arrays as they come: edited later, masked, with units, or in the wrong ones."""

import astropy.cosmology.units as cu
import astropy.units as u
import h5py
import numpy as np
import pynbody
import pytest
import unyt
from astropy.table import QTable
from astropy.utils.masked import Masked

import pmsim

from .support.helpers import config, displacements, error
from .support.reference import first_bin

pytestmark = pytest.mark.any_ranks
RNG, L, H = np.random.default_rng(1), 100.0, 0.6711
X = (RNG.uniform(0, L, (40, 3)).repeat(25, 0) + RNG.normal(0, 2, (1000, 3))) % L
V, W, CUBE = RNG.normal(0, 500, X.shape), RNG.uniform(1, 2, 1000), RNG.standard_normal((8, 8, 8))
K = np.geomspace(1e-4, 100, 200)
P = 2e6 * K / (1 + (K / 0.03) ** 2) ** 1.5
SMALL, SimArray = config(8, 400, time__steps=2), pynbody.array.SimArray


def monopole(positions=X, box_size=L, **more):
    catalogue = pmsim.Catalogue(positions, box_size, precision="double", **more)
    if "velocities" in more:
        return pmsim.multipoles(catalogue, mesh=16).P0[0]
    return pmsim.power_spectrum(catalogue, mesh=16).power[0]


def test_a_catalogue_copies_its_share_only(comm):
    x, v, w = X.copy(), V.copy(), W.copy()
    catalogue = pmsim.Catalogue(x, L, velocities=v, weights=w, redshift=0)
    x[:], v[:], w[:500] = x[::-1], 0, 9
    expected = first_bin(X + V * [0, 0, 0.01], L, W)[0]
    assert pmsim.multipoles(catalogue, mesh=16).P0[0] == pytest.approx(expected, rel=1e-3)
    assert max(map(len, catalogue._fields.values())) == pytest.approx(1000 / comm.size, abs=1)


@pytest.mark.parametrize("kind", ["noise", "density"])
@pytest.mark.parametrize("order", ["c", "fortran"])
def test_a_simulation_copies_its_planes_only(kind, order, comm):
    mine, settings = CUBE.copy(), SMALL.replace({"initial.field_order": order})
    simulation = pmsim.Simulation(settings, **{kind: mine})
    mine *= -1
    expected = pmsim.Simulation(SMALL, **{kind: CUBE if order == "c" else CUBE.T}).run()
    assert pmsim.residual(simulation.run(), expected) == 0
    assert comm.sum(getattr(simulation.plan.start, kind)._source.size) == CUBE.size


def test_a_field_file_that_changes_is_named(folder, comm):
    comm.on_root(lambda: np.save(folder / "w.npy", CUBE))
    simulation = pmsim.Simulation(SMALL.replace({"initial.noise": folder / "w.npy"}))
    comm.on_root(lambda: np.save(folder / "w.npy", -CUBE))
    with pytest.raises(pmsim.InputError, match="has changed since"):
        simulation.run()


def test_a_pullback_keeps_the_noise_and_the_spectrum():
    found = []
    for factor in (1, 0.5):
        noise, power, settings = CUBE.copy(), P.copy(), SMALL.replace({"cosmology.sigma8": 0.8})
        state, pullback = pmsim.vjp(settings, noise=noise, spectrum=(K, power))
        noise *= factor
        power *= K ** (1 - factor)
        found.append(pullback(displacements=state.local_displacements()).cosmology)
    assert found[0] == found[1]


@pytest.mark.parametrize("axis", [None, "z"])
def test_a_grids_pullback_outlives_later_steps(axis):
    simulation = pmsim.Simulation(SMALL)
    next(iter(simulation))
    pullback = pmsim.grid_vjp(simulation.state, 8, axis=axis)[1]
    before = pullback(CUBE)
    simulation.run()
    assert all(np.array_equal(value, before[key]) for key, value in pullback(CUBE).items())
    half = np.ma.masked_less(CUBE, 0)
    assert np.array_equal(*(pullback(c)["displacements"] for c in (half, half.filled(0))))


@pytest.mark.parametrize("name", ["positions", "velocities", "weights", "astropy", "selection"])
def test_masked_rows_are_left_out(name):
    hidden, arrays = X[:, 0] > 70, {"positions": X, "velocities": V, "weights": W}
    weights = W
    if name == "astropy":
        arrays["velocities"] = Masked(V * u.km / u.s, mask=hidden[:, None] & [True, False, False])
    elif name == "selection":
        arrays["weights"], weights = ~hidden, np.ones(1000)
    else:
        arrays[name] = np.ma.masked_invalid(np.where(hidden, np.nan, arrays[name].T).T)
    expected = first_bin((X + V * [0, 0, 0.01])[~hidden], L, weights[~hidden])[0]
    assert monopole(**arrays, redshift=0) == pytest.approx(expected, rel=1e-3)


def test_halos_name_the_rows_that_the_user_gave():
    padded = np.ma.masked_equal(np.r_[np.full((77, 3), -1.0), X], -1.0)
    how = {"weights": np.full(1077, 1e10), "cosmology": {"omega_m": 0.3}}
    found, expected = (
        pmsim.find_halos(catalogue, min_members=5, member_ids=True).member_ids
        for catalogue in (pmsim.Catalogue(padded, L, **how), pmsim.Catalogue(X, L, cosmology={}))
    )
    assert len(expected) and np.array_equal(found, expected + 77)


def yts(values, unit):
    registry = unyt.UnitRegistry()
    registry.add("h", H, unyt.dimensions.dimensionless)
    registry.add("pccm", unyt.pc.base_value / 2, unyt.dimensions.length, prefixable=True)
    return unyt.unyt_array(values, unit, registry=registry)


CONVERTED = {
    "astropy": lambda: {
        "positions": 1e3 * X * u.kpc / cu.littleh,
        "velocities": 1e3 * V * u.m / u.s,
    },
    "astropy, given h": lambda: {"positions": X / H * u.Mpc, "box_size": L / H * u.Mpc},
    "unyt": lambda: {
        "velocities": 1e5 * V * unyt.cm / unyt.s,
        "weights": 3 * np.ones(1000) * unyt.g,
    },
    "unyt, given h": lambda: {"positions": X / H * unyt.Mpc, "box_size": [L / H] * 3 * unyt.Mpc},
    "yt": lambda: {"positions": yts(X / H / 2, "Mpc"), "box_size": yts(1e3 * L, "kpccm/h")},
    "pynbody": lambda: {
        "positions": SimArray(1e3 * X, "kpc a h**-1"),
        "velocities": SimArray(V * 2**0.5, "km s**-1 a**1/2"),
    },
}


@pytest.mark.parametrize("name", CONVERTED)
def test_units_are_converted(name, warned):
    expected = first_bin(X + V * [0, 0, 1] / (50 * (0.3 * 8 + 0.7) ** 0.5), L)[0]
    known = {"velocities": V, "redshift": 1, "cosmology": {"omega_m": 0.3, "h": H}}
    assert monopole(**known | CONVERTED[name]()) == pytest.approx(expected, rel=1e-3)
    assert not warned()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("monopole(X * u.Mpc)", "unit Mpc, and it is unclear which h"),
        ("monopole(X * unyt.Mpc, cosmology={'h': H})", "unclear which h"),
        ("monopole(SimArray(X, 'Mpc'))", "unclear which h"),
        ("monopole(X * u.km / u.s)", "cannot take to Mpc/h"),
        ("monopole(list(X * u.kpc / cu.littleh))", "Join them"),
        ("monopole(box_size=[L, L, 2 * L])", "no cube"),
        ("monopole(weights=W - W.mean())", "sum to zero"),
        ("monopole(weights=W.mean() - W)", "sum to zero"),
        ("pmsim.Simulation(SMALL, noise=np.ma.masked_less(CUBE, 0))", "masked values"),
        ("pmsim.Simulation(SMALL, density=CUBE * u.kg)", "must have none"),
        ("pmsim.Simulation(SMALL, spectrum=(K / u.Mpc, P))", "unclear which h"),
        ("pmsim.Simulation(SMALL, spectrum=lambda k: k * u.Mpc**3)", "unclear which h"),
        ("SMALL.replace({'box.size': 100 * unyt.Mpc})", "has the unit Mpc"),
    ],
)
def test_what_is_in_doubt_is_refused_by_name(call, message):
    with pytest.raises(pmsim.InputError, match=message):
        eval(call)


def test_spectra_wave_numbers_and_states_with_units_or_masks():
    settings = SMALL.replace({"cosmology.sigma8": 0.8})
    plain = pmsim.Simulation(settings, spectrum=(K, P))
    expected, spoilt = plain.linear_power(K[50:150], 0), np.where(np.arange(200) < 9, -1, P)
    for table in (
        (K * H / u.Mpc, P / H**3 * u.Mpc**3),
        QTable({"k": K * cu.littleh / u.kpc / 1e3, "P": P * (u.Mpc / cu.littleh) ** 3}),
        (K, np.ma.masked_less(spoilt, 0)),
        np.ma.masked_less(np.c_[K, spoilt], 0),
    ):
        found = pmsim.Simulation(settings, spectrum=table).linear_power(K[50:150] * H / u.Mpc, 0)
        assert found == pytest.approx(expected, rel=1e-6)
    state = plain.run()
    psi = 1e3 * state.local_displacements() * u.kpc / cu.littleh
    assert error(displacements(state.copy(displacements=psi)), displacements(state)) < 1e-14
    assert state.gather(psi).unit == psi.unit
    assert state.gather(np.ma.masked_equal(state.local_ids(), 5)).count() == 511


@pytest.mark.parametrize(
    ("positions", "is_wrong"),
    [(1e3 * X, True), (X / L, True), (X / L - 0.5, True), (X / H, True), (X * H, True)]
    + [(x, False) for x in (X - L / 2, X + 3 * L, X + V / 100, X / 50 + 40, X[:5] / 2)],
)
def test_positions_that_cannot_be_in_the_boxs_unit(positions, is_wrong, warned):
    pmsim.Catalogue(positions, L)
    assert ("same unit" in warned()) == is_wrong


def test_one_catalogue_given_as_parts_draws_a_warning(warned, comm):
    pmsim.Catalogue(X[comm.rank :: comm.size], L, distributed=True)
    pmsim.Catalogue(X[: 0 if comm.rank else None], L, distributed=True)
    assert not warned()
    pmsim.Catalogue(X, L, distributed=True)
    assert ("same points" in warned()) == (comm.size > 1)


def test_ordinary_forms_are_taken():
    expected = monopole(weights=W)
    for more in ({"box_size": np.array(L)}, {"box_size": [L] * 3}, {"redshift": -2e-16}):
        assert monopole(weights=W, **more) == expected
    for scale in (2e46, 1e-60):
        found = pmsim.power_spectrum(pmsim.Catalogue(X, L, weights=scale * W), mesh=16).power[0]
        assert found == pytest.approx(expected, rel=1e-5)
    assert SMALL.replace({"time.z_end": -2e-16}).time.z_end == 0


@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r+"}, {"locking": True}])
def test_files_that_are_open_elsewhere(tmp_path, comm, options):
    alone = {"comm": comm.mpi and comm.mpi.Split(comm.rank)}
    output = {"directory": tmp_path, "halos": True}
    pmsim.run(SMALL.replace({"output": output}), **alone)
    pmsim.Simulation(SMALL, **alone).state.save(tmp_path / "state.hdf5")
    for name, opener in (
        ("snapshot_000", pmsim.open_snapshot),
        ("halos_000", pmsim.open_halos),
        ("state", pmsim.load_state),
    ):
        with h5py.File(tmp_path / f"{name}.hdf5", **options):
            assert opener(tmp_path / f"{name}.hdf5", **alone).box_size == 400
