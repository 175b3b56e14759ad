"""Spherical overdensities, subsamples, selections and mass functions."""

import pickle
from functools import partial

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import pmsim
from pmsim.cli.main import pmsim as commands
from pmsim.halos import profiles
from pmsim.halos.concentration import usual_concentration
from pmsim.halos.fits import standard_fit

from ..support.halos import nfw, scipy_groups, separations, sphere_by_brute_force
from ..support.helpers import ROOT, STRUCTURE, config, velocities

pytestmark = pytest.mark.any_ranks
ALL = ("200c", "200m", "500c", "vir")
G = 4.30091e-9  # Mpc (km/s)² / Msun
CRITICAL = 3 * 100**2 / (8 * np.pi * G)
SETTINGS = config(24, 24, preset="nbody", time__steps=10, time__z_end=0.5)


@pytest.fixture(scope="module")
def state():
    return pmsim.Simulation(SETTINGS).run()


@pytest.fixture(scope="module")
def halos(state):
    return pmsim.find_halos(state, overdensities=ALL, subsample=0.3, member_ids=True)


def positions(state):
    return state.gather(state.local_positions()).reshape(-1, 3)


def with_background(clumps, total, size, **how):
    """A catalogue that is filled up with a random background."""
    rest = np.random.default_rng(9).uniform(0, size, (total - sum(map(len, clumps)), 3))
    how = {"cosmology": {"omega_m": 0.3}} | how
    return pmsim.Catalogue(np.concatenate([*clumps, rest]), size, **how)


def test_every_sphere_against_brute_force(state, halos):
    x, particle = positions(state), 0.3 * CRITICAL
    critical = CRITICAL * (0.3 + 0.7 / 1.5**3)  # comoving
    lack = 0.3 * CRITICAL / critical - 1
    virial = 18 * np.pi**2 + 82 * lack - 39 * lack**2
    densities = np.array([200 * critical, 200 * particle, 500 * critical, virial * critical])
    groups = scipy_groups(x, 24)
    assert len(groups) == len(halos) > 20
    for n, group in enumerate(groups):
        centre, r, counts = sphere_by_brute_force(x, group, 24, densities / particle)
        assert halos.centre[n] == pytest.approx(centre)
        for name, count, density in zip(ALL, counts, densities, strict=True):
            mass, radius = getattr(halos, f"m{name}")[n], getattr(halos, f"r{name}")[n]
            assert mass == pytest.approx(count * particle, rel=1e-5)
            assert mass / (4 / 3 * np.pi * radius**3) == pytest.approx(density, rel=1e-5)
        speeds2 = G * particle * np.arange(1, len(r) + 1) * 1.5 / np.maximum(r, 1 / 30)
        assert halos.v_max[n] == pytest.approx(speeds2[: counts[1]].max() ** 0.5, rel=1e-5)


def test_no_sphere_depends_on_the_others_the_threads_or_the_turns(state, halos, monkeypatch):
    monkeypatch.setattr(profiles, "AT_A_TIME", 100)
    monkeypatch.setattr(state.team.backend, "threads", 3)
    alone = pmsim.find_halos(state, overdensities="500c")
    for name in ("m500c", "v_max", "concentration", "centre"):
        assert np.array_equal(getattr(alone, name), getattr(halos, name))
    with pytest.raises(AttributeError, match="overdensities"):
        _ = alone.m200c


@pytest.mark.parametrize("concentration", [4, 12])
def test_a_large_nfw_halo_in_a_corner_with_neutrinos(concentration):
    """A second, smaller peak shares its group, and must not be taken for the centre."""
    random, cosmology = np.random.default_rng(0), {"omega_m": 0.3, "h": 0.7, "m_nu": 0.6}
    particle = (0.3 - 0.6 / 93.14 / 0.49) * CRITICAL
    r200 = (20_000 * particle / (4 / 3 * np.pi * 200 * CRITICAL)) ** (1 / 3)
    clumps = nfw(20_000, r200, concentration, random), nfw(500, 0.3 * r200, 15, random) + 0.8 * r200
    matter = with_background(clumps, 50**3, 50, cosmology=cosmology)
    halos = pmsim.find_halos(matter, overdensities=["200c"], min_members=5000)
    assert len(halos) == 1 and halos.members[0] > 21_000 and halos.concentration_is_measured[0]
    assert np.linalg.norm(separations(halos.centre[0], 0, 50)) < 0.02 * r200
    assert halos.m200c[0] == pytest.approx(20_000 * particle, rel=0.005)
    assert halos.concentration[0] == pytest.approx(concentration, rel=0.02)


def test_a_huge_clump_at_one_point_does_not_go_quadratic():
    matter = pmsim.Catalogue(np.full((300_000, 3), 5.0), 10, cosmology={"omega_m": 0.3})
    halos = pmsim.find_halos(matter, overdensities=["200m"])
    assert halos.m200m == pytest.approx(halos.mass) and halos.centre[0] == pytest.approx(5)


@pytest.mark.parametrize(("omega_m", "sigma8", "z"), [(0.15, 1, 0), (0.3, 0.8, 3), (0.5, 0.6, 1)])
def test_the_usual_concentration_against_colossus(omega_m, sigma8, z):
    simulation = pmsim.Simulation(config(cosmology={"omega_m": omega_m, "sigma8": sigma8}))
    masses, background = np.geomspace(1e9, 1e14, 6), simulation.config.cosmology.background
    linear = partial(simulation.linear_power, redshift=z)
    found = usual_concentration(masses, linear, background, 1 / (1 + z))
    assert found == pytest.approx(by_colossus(masses, z, omega_m, sigma8), rel=0.02)


def by_colossus(masses, z, omega_m=0.3, sigma8=0.8):
    from colossus.cosmology import cosmology
    from colossus.halo.concentration import concentration

    values = {"H0": 67.11, "Om0": omega_m, "Ob0": 0.049, "sigma8": sigma8, "ns": 0.9624}
    cosmology.setCosmology("ours", flat=True, relspecies=False, persistence="", **values)
    return concentration(masses, "200c", z, model="ishiyama21", c_type="vmax")


def test_small_halos_take_the_usual_concentration(halos):
    small = halos[~halos.concentration_is_measured]
    assert small.concentration == pytest.approx(by_colossus(small.m200c, 0.5), rel=0.02)
    assert len(small) > 20 and (halos.m200c[halos.concentration_is_measured] > 2.4e13).all()


@pytest.mark.parametrize("sigma8", [0.6, 1.0])
def test_the_halos_of_another_code_tell_its_amplitude(sigma8):
    settings = config(
        40, 100, preset="nbody", cosmology__sigma8=sigma8, compute__precision="single"
    )
    state = pmsim.Simulation(settings).run()
    points = state.gather(state.local_positions()).reshape(-1, 3)
    foreign = pmsim.Catalogue(points, 100, cosmology={"omega_m": 0.3})
    known, guessed = (pmsim.find_halos(each, overdensities=["200c"]) for each in (state, foreign))
    assert np.median(guessed.concentration / known.concentration) == pytest.approx(1, abs=0.15)


def test_parents_against_all_pairs():
    random = np.random.default_rng(1)
    hosts = np.repeat([[0.1, 5, 9.9], [5, 5, 5], [6.6, 1, 1]], 12, axis=0)
    places, sizes = hosts + random.normal(0, 0.4, hosts.shape), random.integers(25, 200, len(hosts))
    clumps = [random.normal(at, 0.005, (n, 3)) for at, n in zip(places, sizes, strict=True)]
    halos = pmsim.find_halos(with_background(clumps, 20**3, 10), overdensities=["500c", "200m"])
    apart = np.linalg.norm(separations(halos.centre[:, None], halos.centre, 10), axis=2)
    rank = np.argsort(np.lexsort([halos.id, -halos.m200m]))
    holds = (apart <= halos.r200m) & (rank < rank[:, None])
    expected = np.where(holds.any(axis=1), np.where(holds, rank, len(rank)).argmin(axis=1), -1)
    assert halos.id.tolist() == list(range(len(halos))) and 3 < (expected >= 0).sum() < 33
    assert halos.parent.tolist() == expected.tolist()


def assert_subsample_is_whole(halos, state):
    ids, members = halos.subsample_ids, np.split(halos.member_ids, halos.members.cumsum()[:-1])
    for start, count, own in zip(
        halos.subsample_start, halos.subsample_count, members, strict=True
    ):
        assert ids[start : start + count].tolist() == sorted({*own} & {*ids})
    assert halos.subsample_position == pytest.approx(positions(state)[ids - 1])
    expected = velocities(state).reshape(-1, 3)[ids - 1]
    assert halos.subsample_velocity == pytest.approx(expected, rel=1e-6)


def test_the_subsample_is_fair_and_always_the_same_particles(state, halos):
    assert_subsample_is_whole(halos, state)
    assert len({*halos.subsample_ids}) == pytest.approx(0.3 * 24**3, abs=4 * 54)  # 4σ
    for index in np.unravel_index(halos.subsample_ids - 1, (24,) * 3):
        assert np.bincount(index) == pytest.approx(0.3 * 24**2, abs=4 * 11)
    early = pmsim.Simulation(SETTINGS.replace({"time": {"z_end": 30, "steps": 1}})).run()
    nothing = pmsim.find_halos(early, subsample=0.3, overdensities=ALL)
    assert not len(nothing) and nothing.subsample_ids.tolist() == sorted(halos.subsample_ids)


def test_a_selection_keeps_its_lists_and_survives_a_file(state, halos, folder):
    for which in (
        halos.m200c < 1e13,
        [5, 2],
        slice(3, None, 2),
        np.ma.masked_all(len(halos), bool),
    ):
        chosen = halos[which]
        rows = np.arange(len(halos))[np.ma.filled(which, False) if np.ma.isMA(which) else which]
        assert chosen.id.tolist() == rows.tolist() and len(chosen) == len(rows)
        chosen.save(folder / "some.hdf5")
        stored = pmsim.open_halos(folder / "some.hdf5")
        stored = pickle.loads(pickle.dumps(stored)) if state.team.comm.size == 1 else stored
        assert np.array_equal(stored.rvir, halos.rvir[rows])
        if len(rows):
            assert_subsample_is_whole(stored, state)
    assert halos[::-1].above(5e12).id.tolist() == halos.above(5e12).id.tolist()[::-1]
    with pytest.raises(pmsim.InputError, match="positions"):
        pmsim.Catalogue(halos, 24)
    for wrong in (3, "mass", [True, False], [10**6], [0.5], None):
        with pytest.raises(pmsim.InputError, match="takes a mask"):
            halos[wrong]


def test_a_run_a_snapshot_and_the_command_agree(halos, folder, comm, caplog):
    wanted = {"overdensities": ["200c", "vir"], "subsample": 0.3}
    output = {"directory": folder, "halos": True, "plots": True}
    assert pmsim.run(SETTINGS.replace({"halos": wanted, "output": output}))
    snapshot, made = folder / "snapshot_000.hdf5", [pmsim.open_halos(folder / "halos_000.hdf5")]
    made.append(pmsim.find_halos(pmsim.open_snapshot(snapshot), **wanted))
    if comm.size == 1:
        options = ["--overdensities", "200c,VIR", "--subsample", 0.3, "--plot", folder / "n.png"]
        words = "halos", snapshot, "-o", folder / "h.hdf5", *options
        assert CliRunner().invoke(commands, list(map(str, words))).exit_code == 0
        made.append(pmsim.open_halos(folder / "h.hdf5"))
    for found in made:
        for name in ("m200c", "rvir", "centre", "v_max", "subsample_ids", "subsample_start"):
            assert getattr(found, name) == pytest.approx(getattr(halos, name), rel=1e-5)
        assert found.concentration == pytest.approx(halos.concentration, rel=1e-4)
        assert found.mass_corrected == pytest.approx(halos.mass_corrected, rel=1e-5)
    with h5py.File(folder / "halos_000.hdf5") as file:
        assert [file[n].attrs["units"] for n in ("m200c", "v_max")] == ["Msun/h", "km/s"]
    by_200c = np.loadtxt(folder / "mass_function_000.txt")[:, 4]
    assert by_200c.sum() == (halos.m200c > pmsim.mass_function(halos, mass="200c").edges[0]).sum()
    assert "cores" not in caplog.text


@pytest.mark.parametrize("preset", ["pm", "paper"])
def test_a_mesh_force_is_refused(preset, folder, warned):
    settings = SETTINGS.replace({"preset": preset, "output": {"directory": folder, "halos": True}})
    with pytest.raises(pmsim.InputError, match='preset = "nbody"'):
        pmsim.run(settings.replace({"halos.overdensities": ["200c"]}))
    assert not list(folder.glob("*.json")) and pmsim.run(settings)
    state = pmsim.Simulation(settings).run()
    state.save(folder / "state.hdf5")
    snapshot = pmsim.open_snapshot(folder / "snapshot_000.hdf5")
    for matter in (state, snapshot, pmsim.load_state(folder / "state.hdf5")):
        with pytest.raises(pmsim.InputError, match='preset = "nbody"'):
            pmsim.find_halos(matter, overdensities=["200c"])
    points = state.gather(state.local_positions()).reshape(-1, 3)
    pmsim.find_halos(
        pmsim.Catalogue(points, 24, cosmology={"omega_m": 0.3}), overdensities=["200c"]
    )
    assert warned().count("lack dense cores") == 1


@pytest.mark.parametrize(
    "wrong", [{"overdensities": ["200"]}, {"overdensities": 200}, {"subsample": 3}]
)
def test_wrong_settings_are_refused(state, wrong):
    with pytest.raises(pmsim.InputError, match=next(iter(wrong))):
        pmsim.find_halos(state, **wrong)


def test_the_first_bin_of_spheres_is_complete(halos):
    """Groups below the least size are not kept, but some of their spheres would weigh that much."""
    least = (halos.members.min() - 0.5) * halos.one_particle
    for name in ("fof", "200c"):
        assert least <= pmsim.mass_function(halos, mass=name).edges[0] * (1 + 1e-9) < 1.1 * least


def test_the_mass_function_takes_any_mass_and_no_logarithms(halos):
    edges = np.geomspace(1e12, 1e15, 7)
    for name in ("m200m", "200m", "M200m"):
        counts = pmsim.mass_function(halos, edges=edges, mass=name).counts
        assert counts.tolist() == np.histogram(halos.m200m, edges)[0].tolist()
    with pytest.raises(pmsim.InputError, match="only mass, m200c"):
        pmsim.mass_function(halos, mass="v_max")
    for wrong in (np.log10(edges), np.log(edges), edges / 1e10):
        with pytest.raises(pmsim.InputError, match="logarithms"):
            pmsim.mass_function(halos, edges=wrong)


@pytest.mark.parametrize("name", ["fof", *ALL])
def test_the_fits_against_colossus(halos, name):
    """It interpolates σ to 0.1%, which would show further out in the exponential tail."""
    from colossus.cosmology import cosmology
    from colossus.lss.mass_function import massFunction

    parameters = {"H0": 67.11, "Om0": 0.3, "Ob0": 0.049, "sigma8": 0.8, "ns": 0.9624}
    cosmology.setCosmology("ours", flat=True, relspecies=False, persistence="", **parameters)
    edges, simulation = np.geomspace(2e12, 6e14, 51), pmsim.Simulation(SETTINGS)
    column, model = ("mass_corrected", "watson13") if name == "fof" else (f"m{name}", "tinker08")
    fit = standard_fit(halos, column, edges, lambda k: simulation.linear_power(k, 0.5))
    mass = np.geomspace(edges[:-1], edges[1:], 20)
    density = massFunction(mass.ravel(), 0.5, "M", "dndlnM", name, model).reshape(mass.shape)
    expected = np.trapezoid(density, np.log(mass), axis=0) / np.diff(np.log(edges))
    assert fit.density == pytest.approx(expected, rel=0.02)


def test_files_of_version_3_still_open():
    stored = ROOT / "tests" / "data" / "version_3"
    halos = pmsim.open_halos(stored / "halos_000.hdf5")
    state = pmsim.Simulation(pmsim.load_config(stored / "parameters.toml")).run()
    again = pmsim.find_halos(state, **halos.settings.model_dump())
    assert {*halos.columns} == {*again.columns} - STRUCTURE and len(halos.concentration) == 15
    assert np.array_equal(np.sort(halos.subsample_ids), np.sort(again.subsample_ids))
    # That run was on rungs, so its halos differ a little.
    assert halos.m200c.sum() == pytest.approx(again.m200c.sum(), rel=0.2)
