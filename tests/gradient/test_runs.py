"""Whole runs against central differences."""

import numpy as np
import pytest

import pmsim
from pmsim.cosmology.linear_power import eisenstein_hu, normalised
from pmsim.gradient import setup
from pmsim.parallel.launch import world

from ..support.helpers import ROOT, config, displacements, error, launch, velocities

pytestmark = pytest.mark.any_ranks
PARAMETERS = ("omega_m", "omega_b", "h", "n_s", "w0", "wa")
FIELD, DIRECTION = np.random.default_rng(0).standard_normal((2, 8, 8, 8))
BY_PSI, BY_V = np.random.default_rng(1).standard_normal((2, 8, 8, 8, 3)) * [
    [[[[1.0]]]],
    [[[[0.02]]]],
]
BASE = config(8, 60, time__steps=3, cosmology={"w0": -0.9, "wa": 0.1, "sigma8": 0.8})
CASES = {
    "paper": {},
    "pm": {"preset": "pm", "box.size": 16, "time.steps": 5},
    "bullfrog, even in a, sharpened": {
        "time": {"integrator": "bullfrog", "spacing": "a", "z_end": 0.5},
        "force.early": {"assignment": "tsc", "gradient": "fd4", "interlace": 1},
        "force.late.sharpen": 0.2,
    },
    "fastpm, fd2, four grids": {
        "time.integrator": "fastpm",
        "force.late": {"assignment": "tsc", "gradient": "fd2", "interlace": 4, "mesh": 11},
    },
    "three copies, fixed": {
        "force.early": {"resample": 3, "mesh": 24},
        "initial": {"fixed": True, "inverted": True, "cutoff": "sphere"},
    },
    "ngp": {"force.late.assignment": "ngp"},
    "nufft": {"force.early": {"method": "nufft", "modes": 8, "tolerance": 0.1}},
    "many steps": {"time.steps": 27, "force.early.steps": 1, "force.late.assignment": "tsc"},
}
RARE = "fastpm, fd2, four grids", "ngp", "nufft"  # their kernels take a minute to compile


def loss(settings, **field):
    state = pmsim.Simulation(settings, **field).run()
    return np.sum(BY_PSI * displacements(state)) + np.sum(BY_V * velocities(state))


def gradient(settings, **field):
    state, pullback = pmsim.vjp(settings, **field)
    return pullback(displacements=BY_PSI[state.local_planes], velocities=BY_V[state.local_planes])


def slope(function, step):
    return (function(step) - function(-step)) / (2 * step)


def with_parameter(settings, name, change):
    return settings.replace({f"cosmology.{name}": getattr(settings.cosmology, name) + change})


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.system] * (name in RARE)) for name in CASES]
)
def test_by_the_noise(name):
    settings = BASE.replace(CASES[name])
    found = gradient(settings, noise=FIELD)
    expected = slope(lambda h: loss(settings, noise=FIELD + h * DIRECTION), 1e-7)
    assert np.sum(found.noise * DIRECTION) == pytest.approx(expected, rel=1e-6)
    expected = slope(lambda h: loss(with_parameter(settings, "omega_m", h), noise=FIELD), 1e-6)
    assert found.cosmology["omega_m"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", [*PARAMETERS, "sigma8"])
def test_by_each_parameter(name):
    settings = BASE.replace(
        {"force.late.assignment": "tsc", "time.z_end": 0.3, "time.spacing": "a"}
    )
    expected = slope(lambda h: loss(with_parameter(settings, name, h)), 1e-5)
    assert gradient(settings).cosmology[name] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["sigma8", "n_s", "w0"])
def test_through_a_sharpening_that_follows_the_amplitude(name):
    settings = BASE.replace(CASES["pm"])
    expected = slope(lambda h: loss(with_parameter(settings, name, h)), 1e-7)
    assert gradient(settings).cosmology[name] == pytest.approx(expected, rel=1e-4)


def test_through_the_amplitude_of_a_given_density():
    settings = BASE.replace(CASES["pm"])
    expected = slope(lambda h: loss(settings, density=2 * FIELD + h * DIRECTION), 1e-7)
    found = gradient(settings, density=2 * FIELD).density
    assert np.sum(found * DIRECTION) == pytest.approx(expected, rel=1e-6)


def transfer_table(folder):
    k = np.geomspace(1e-4, 50, 300)
    cold = 1.9e7 * eisenstein_hu(0.3, 0, 0.67, 0)(k) ** 0.5
    total = cold * (0.98 + 0.02 / (1 + k / 0.05) ** 2)
    np.savetxt(folder / "transfer.dat", np.c_[k, cold, total], header="k/h no_nu total")
    return {"spectrum": folder / "transfer.dat", "spectrum_format": "camb-transfer"}


def power_table(folder):
    k = np.geomspace(1e-4, 50, 300)
    power = normalised(eisenstein_hu(0.3, 0.05, 0.67, 0.96), 0.9)(k)
    np.savetxt(folder / "power.dat", np.c_[k, power], header="k P_cb")
    return {"spectrum": folder / "power.dat"}


BY_A_S = {"sigma8": None, "A_s": 2e-9}


@pytest.mark.parametrize(
    ("spectrum", "cosmology", "names"),
    [
        (transfer_table, BY_A_S | {"m_nu": 0.3}, ["omega_m", "h", "n_s", "A_s"]),
        (transfer_table, {"m_nu": 0.3}, ["omega_m", "n_s", "sigma8"]),
        (power_table, {"m_nu": 0.3, "sigma8": 0.7}, ["omega_m", "h", "w0", "sigma8"]),
        (lambda _: {}, BY_A_S, ["omega_m", "omega_b", "h", "w0", "A_s"]),
        pytest.param(
            lambda _: {"spectrum": "camb"},
            BY_A_S | {"m_nu": 0.3},
            ["omega_m", "n_s", "A_s"],
            marks=pytest.mark.system,
        ),
    ],
    ids=["transfer, A_s", "transfer, sigma8", "table", "A_s", "camb"],
)
def test_with_neutrinos_tables_and_a_primordial_amplitude(folder, comm, spectrum, cosmology, names):
    initial = comm.on_root(lambda: spectrum(folder))
    changes = {"initial": initial, "cosmology": cosmology, "force.late.assignment": "tsc"}
    settings, is_camb = BASE.replace(changes), initial.get("spectrum") == "camb"
    found = gradient(settings, noise=FIELD)
    expected = slope(lambda h: loss(settings, noise=FIELD + h * DIRECTION), 1e-7)
    assert np.sum(found.noise * DIRECTION) == pytest.approx(expected, rel=1e-6)
    for name in names:  # CAMB's own results are rough at 1e-5, so it needs longer differences
        step = (3e-3 if is_camb else 1e-5) * abs(getattr(settings.cosmology, name))
        expected = slope(lambda h, n=name: loss(with_parameter(settings, n, h), noise=FIELD), step)
        assert found.cosmology[name] == pytest.approx(expected, rel=1e-2 if is_camb else 1e-4), name


def test_by_the_density_in_fortran_order():
    settings = BASE.replace({"initial.field_order": "fortran"})
    found = gradient(settings, density=FIELD)
    expected = slope(lambda h: loss(settings, density=FIELD + h * DIRECTION), 1e-7)
    assert np.sum(found.density * DIRECTION) == pytest.approx(expected, rel=1e-6)
    assert found.noise is None and found.cosmology["sigma8"] == 0


@pytest.mark.parametrize("axis", [None, "y"])
def test_through_a_grid(axis, device):
    settings = BASE.replace(
        {"time.z_end": 1, "compute.device": device, "force.late.assignment": "tsc"}
    )
    weights, how = (
        np.random.default_rng(2).standard_normal((10,) * 3),
        {"assignment": "tsc", "axis": axis},
    )

    def on_grid(settings, noise):
        state = pmsim.Simulation(settings, noise=noise).run()
        return np.sum(weights * pmsim.grid(state, 10, **how).density)

    state, pullback = pmsim.vjp(settings, noise=FIELD)
    density, to_particles = pmsim.grid_vjp(state, 10, **how)
    found = pullback(**to_particles(weights))
    assert np.sum(weights * density) == pytest.approx(on_grid(settings, FIELD))
    expected = slope(lambda h: on_grid(settings, FIELD + h * DIRECTION), 1e-6)
    assert np.sum(found.noise * DIRECTION) == pytest.approx(expected, rel=1e-6)
    expected = slope(lambda h: on_grid(with_parameter(settings, "omega_m", h), FIELD), 1e-5)
    assert found.cosmology["omega_m"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["paper", "many steps"])
def test_the_run_has_the_bits_of_a_simulation_and_the_pullback_repeats(name):
    settings = BASE.replace(CASES[name])
    state, pullback = pmsim.vjp(settings, noise=FIELD)
    first, second = (pullback(displacements=BY_PSI[state.local_planes]).noise for _ in range(2))
    assert np.array_equal(first, second)
    assert np.array_equal(
        displacements(state), displacements(pmsim.Simulation(settings, noise=FIELD).run())
    )


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"device": "gpu"}, 1e-10),
        pytest.param({"precision": "single"}, 1e-4, marks=pytest.mark.system),
    ],
    ids=str,
)
def test_other_precisions_and_devices(cupy, changes, limit):
    settings = BASE.replace({"initial.fixed": True})
    found, expected = (
        gradient(s, noise=FIELD) for s in (settings.replace({"compute": changes}), settings)
    )
    assert error(found.noise, expected.noise) < limit
    assert found.cosmology == pytest.approx(expected.cosmology, rel=10 * limit + 1e-6)


@pytest.mark.mpi
def test_two_ranks(comm):
    expected, few = gradient(BASE, noise=FIELD), world().Split(int(comm.rank < 2))
    found = gradient(BASE, noise=FIELD, comm=few)
    assert error(found.noise, expected.noise) < 1e-11
    assert found.cosmology == pytest.approx(expected.cosmology, rel=1e-6)


@pytest.mark.system
def test_rare_kernels_and_single_precision_on_three_ranks():
    tests = "(test_by_the_noise or precision) and not three_ranks"
    arguments = "-q", "--only-mpi", "-m", "system", "-k", tests, "-p", "no:cacheprovider"
    options = {"cwd": ROOT, "ranks": 3, "program": ("-m", "pytest"), "timeout": 900}
    result = launch(*arguments, "tests/gradient", EVERY_CASE="1", **options)
    assert result.returncode == 0 and "6 passed" in result.stdout, result.stdout + result.stderr


def test_an_optimisers_faint_noise_draws_no_warning(caplog, comm):
    pmsim.vjp(BASE, noise=FIELD / 10)
    assert "white noise" not in caplog.text
    pmsim.Simulation(BASE, noise=FIELD / 10)
    assert comm.any("white noise" in caplog.text)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"preset": "nbody"}, 'force.late.method = "p3m"'),
        ({"force.late.method": "treepm"}, '"treepm"'),
        ({"force.early.until": 0.3}, "force.early.until"),
        ({"initial": {"method": "lpt", "redshift": 9}}, '"lpt"'),
        ({"initial": {"method": "snapshot", "snapshot": "absent"}}, '"snapshot"'),
        ({"box.particles": 320, "time.steps": 10_000}, "GiB of memory"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(changes, message, monkeypatch):
    monkeypatch.setattr("pmsim.parallel.resources.available_memory", lambda: 16 << 30)
    with pytest.raises(pmsim.InputError, match=message):
        pmsim.vjp(BASE.replace(changes))


def test_by_physical_densities_the_logarithm_of_the_amplitude_and_the_running():
    given = {"omega_b_h2": 0.022, "omega_cdm_h2": 0.12, "ln_1e10_A_s": 3.0, "alpha_s": 0.01}
    settings = config(8, 60, time__steps=3, cosmology=given)
    found = gradient(settings).cosmology
    assert not found.keys() & {"omega_m", "omega_b"} and "alpha_s" not in gradient(BASE).cosmology
    for name in (*given, "h"):
        expected = slope(lambda step, n=name: loss(with_parameter(settings, n, step)), 1e-7)
        assert found[name] == pytest.approx(expected, rel=1e-4), name


def test_with_no_preset_gradients_take_pm_and_say_so_once(warned):
    setup._say_once_that_pm_is_taken.cache_clear()
    unnamed = pmsim.Config(box={"size": 60, "particles": 8}, compute={"precision": "double"})
    expected = pmsim.Simulation(unnamed.replace({"preset": "pm"})).run().local_displacements()
    for _ in range(2):
        assert pmsim.vjp(unnamed)[0].local_displacements() == pytest.approx(expected)
    assert warned().count('gradients take preset = "pm", where Simulation would take "nbody"') == 1


def test_the_pull_of_neutrinos_on_long_waves(folder, comm):
    changes = {"preset": "pm", "box.size": 120, "time.steps": 4, "cosmology.m_nu": 0.6}
    settings = BASE.replace(changes | {"initial": comm.on_root(lambda: transfer_table(folder))})
    found = gradient(settings, noise=FIELD)
    expected = slope(lambda h: loss(settings, noise=FIELD + h * DIRECTION), 1e-7)
    assert np.sum(found.noise * DIRECTION) == pytest.approx(expected, rel=1e-6)
    for name in ("omega_m", "h", "w0", "sigma8"):
        expected = slope(lambda h, n=name: loss(with_parameter(settings, n, h), noise=FIELD), 1e-6)
        assert found.cosmology[name] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["sigma8", "w0", "n_s"])
def test_by_parameters_through_the_springs_and_the_corrected_velocities(name):
    settings = BASE.replace(CASES["pm"])
    expected = slope(lambda h: loss(with_parameter(settings, name, h), noise=FIELD), 1e-7)
    assert gradient(settings, noise=FIELD).cosmology[name] == pytest.approx(expected, rel=1e-4)
