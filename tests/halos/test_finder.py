import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import pmsim
from pmsim.cli.main import pmsim as commands

from ..support.halos import assert_same_groups, centre, scipy_groups
from ..support.helpers import config, sites, velocities

pytestmark = pytest.mark.any_ranks
SETTINGS = config(24, 30, preset="pm", time__steps=8, time__z_end=0.5)
G = 4.30091e-9  # Mpc (km/s)² / Msun


def catalogue(points, size=10):
    return pmsim.Catalogue(points, size, cosmology={"omega_m": 0.3})


def test_every_property_against_scipy(device):
    state = pmsim.Simulation(SETTINGS.replace({"compute.device": device})).run()
    x, v = state.gather(state.local_positions()).reshape(-1, 3), velocities(state).reshape(-1, 3)
    halos, groups = pmsim.find_halos(state, member_ids=True), scipy_groups(x, 30, 0.18)
    assert len(groups) > 20
    assert_same_groups(halos, groups)
    mass = 0.3 * 3 * 100**2 / (8 * np.pi * G) * (30 / 24) ** 3
    assert halos.mass == pytest.approx(mass * halos.members, rel=1e-5)
    q = sites(24, 30).reshape(-1, 3)
    for n, group in enumerate(groups):
        assert halos.position[n] == pytest.approx(centre(x[group], 30))
        assert halos.velocity[n] == pytest.approx(v[group].mean(axis=0))
        assert halos.velocity_dispersion[n] == pytest.approx(v[group].var(axis=0).mean() ** 0.5)
        apart = halos.lagrangian_position[n] - centre(q[group], 30)
        assert (apart + 15) % 30 == pytest.approx(15)


@pytest.mark.parametrize(
    ("device", "threads"), [("cpu", 1), ("cpu", 3), ("gpu", 1)], indirect=["device"]
)
@pytest.mark.parametrize("length", [0.002, 0.05, 0.2, 0.7, 30])
def test_any_linking_length_and_dense_cores(length, device, threads):
    rng = np.random.default_rng(0)
    cores = [rng.normal(at, width, (300, 3)) for at, width in ((0, 1e-3), (0.09, 1e-3), (5, 0.1))]
    points = np.concatenate([*cores, rng.uniform(0, 10, (700, 3))])
    matter = pmsim.Catalogue(points, 10, cosmology={"omega_m": 0.3}, device=device)
    matter.team.backend.threads = threads
    halos = pmsim.find_halos(matter, linking_length=length, min_members=2, member_ids=True)
    assert_same_groups(halos, scipy_groups(points, 10, length, 2))


def test_two_huge_clumps_just_out_of_reach_do_not_go_quadratic():
    """That would be 4e10 pairs."""
    points = np.zeros((400_000, 3))
    points[::2, 1] = 1.01 * 0.2 * 10 / len(points) ** (1 / 3)
    assert pmsim.find_halos(catalogue(points)).members.tolist() == [200_000] * 2


@pytest.mark.parametrize(
    ("changes", "members"),
    [({"time.z_end": 20}, []), ({"time.z_end": 20, "halos.linking_length": 1.5}, [512])],
    ids=["no halo", "one with every particle"],
)
def test_extreme_boxes_give_valid_files(folder, comm, caplog, changes, members):
    output = {"directory": folder, "halos": True, "multipoles": True, "plots": True}
    assert pmsim.run(
        config(8, 50, time__steps=1, output=output, halos__member_ids=True).replace(changes)
    )
    halos = pmsim.open_halos(folder / "halos_000.hdf5")
    assert halos.members.tolist() == members and halos.position.shape == (len(members), 3)
    assert len(halos.member_ids) == sum(members) and pmsim.mass_function(halos).counts.sum() == len(
        members
    )
    assert comm.any("percolates" in caplog.text) == bool(members)
    assert (folder / "mass_function_000.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_a_snapshot_and_python_agree(folder):
    output = {"directory": folder, "halos": True, "multipoles": True, "grid": 9}
    pmsim.run(SETTINGS.replace({"output": output}))
    snapshot, state = str(folder / "snapshot_000.hdf5"), pmsim.Simulation(SETTINGS).run()
    for arguments in (
        ["halos", snapshot, "-o", folder / "again.hdf5", "--precision", "double"],
        ["grid", snapshot, "--size", 9, "-o", folder / "grid.hdf5", "--precision", "double"],
        ["multipoles", folder / "again.hdf5", "--mesh", 48, "-o", folder / "poles"],
    ):
        CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    expected, grid = pmsim.find_halos(state), pmsim.grid(state, 9)
    for name in ("halos_000.hdf5", "again.hdf5"):
        with h5py.File(folder / name) as file:
            assert (file.attrs["format_version"], file.attrs["omega_m"], len(file)) == (2, 0.3, 19)
            for key, dataset in file.items():
                assert dataset.attrs["units"] and dataset[...] == pytest.approx(
                    getattr(expected, key)
                )
    for name in ("grid_000.hdf5", "grid.hdf5"):
        with h5py.File(folder / name) as file:
            assert file["density"][...] == pytest.approx(grid.density)
            assert file["velocity"][...] == pytest.approx(grid.velocity)
    for name, matter in (
        ("multipoles_000.txt", state),
        ("halo_multipoles_000.txt", expected),
        ("poles", expected),
    ):
        poles = np.transpose(pmsim.multipoles(matter, mesh=48)[:5])
        assert np.loadtxt(folder / name) == pytest.approx(poles, rel=1e-4, abs=0.02)


def test_the_mass_function_and_a_mass_cut():
    halos = pmsim.find_halos(pmsim.Simulation(SETTINGS).run(), member_ids=True)
    found = pmsim.mass_function(halos)
    counts = np.histogram(halos.mass_corrected, found.edges)[0]
    assert counts.sum() == len(halos) and found.counts.tolist() == counts.tolist()
    assert found.density * np.diff(np.log(found.edges)) * 30**3 == pytest.approx(counts)
    heavy = halos.above(found.edges[2])
    assert len(heavy) == counts[2:].sum() and len(heavy.member_ids) == heavy.members.sum()
    assert pmsim.power_spectrum(heavy).shot_noise == pytest.approx(30**3 / len(heavy))
    with pytest.raises(pmsim.InputError, match="nothing to measure"):
        pmsim.power_spectrum(halos.above(1e20))


@pytest.mark.parametrize(("preset", "correction"), [("nbody", -0.75), ("pm", 1), ("paper", 0)])
def test_the_corrected_mass_follows_the_force(preset, correction, folder):
    state = pmsim.Simulation(SETTINGS.replace({"preset": preset})).run()
    halos = pmsim.find_halos(state)
    assert halos.mass == pytest.approx(state.particle_mass * halos.members)
    assert halos.mass_corrected == pytest.approx(halos.mass * (1 + correction / halos.members**0.6))
    halos.save(folder / "h.hdf5")
    assert np.array_equal(pmsim.open_halos(folder / "h.hdf5").mass_corrected, halos.mass_corrected)
    assert np.array_equal(pmsim.find_halos(state, correct_masses=False).mass_corrected, halos.mass)


@pytest.mark.parametrize("sample", [{"min_mass": 1e11}, {"number_density": 0.1}])
def test_a_sample_that_cannot_be_had_is_never_replaced_by_another(sample, folder, warned):
    (key,) = sample
    with pytest.raises(pmsim.InputError, match=key):
        pmsim.find_halos(pmsim.Simulation(SETTINGS).run(), **sample)
    settings = SETTINGS.replace({"halos": sample, "output": {"directory": folder, "halos": True}})
    if key == "min_mass":  # which is known before the run
        with pytest.raises(pmsim.InputError, match=key):
            pmsim.run(settings)
        return
    assert pmsim.run(settings) and "stay empty" in warned()
    assert all(line.startswith("#") for line in (folder / "halo_bias_000.txt").open())
