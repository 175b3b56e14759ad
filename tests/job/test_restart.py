import os
import shutil

import h5py
import numpy as np
import pytest

import pmsim
from pmsim.job import directory
from pmsim.job.limits import slurm_time_left
from pmsim.parallel.launch import world

from ..support.helpers import ROOT, config, error, flip, particles_in

pytestmark = pytest.mark.any_ranks
BASE = config(10, 50, time__steps=5, output__redshifts=[2, 0])
HURRIED = {"checkpoint.max_minutes": 1e-9}


def run(folder, changes=None, **options):
    return pmsim.run(
        BASE.replace({"output.directory": folder, **(changes or {})}), resume=True, **options
    )


def stop_after(steps, folder, changes=None):
    for _ in range(steps):
        assert not run(folder, HURRIED | (changes or {}))


def result(folder):
    return particles_in(folder / "snapshot_001.hdf5")["Velocities"]


def contents(folder):
    return {path: hash(path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def unbroken(folder):
    assert run(folder / "unbroken")
    return folder / "unbroken"


def test_stopping_after_every_step_changes_no_bit(folder, unbroken):
    stop_after(3, folder)
    written = (folder / "snapshot_000.hdf5").stat().st_mtime_ns
    assert sorted(p.name for p in (folder / "checkpoints").iterdir()) == [
        "step_000002",
        "step_000003",
    ]
    assert run(folder)
    assert (folder / "snapshot_000.hdf5").stat().st_mtime_ns == written
    for path in (*unbroken.glob("snapshot*"), *unbroken.glob("power*")):
        assert (folder / path.name).read_bytes() == path.read_bytes()
    before = contents(folder)
    assert run(folder) and contents(folder) == before


@pytest.mark.parametrize(
    ("changes", "limit"),
    [({"compute.device": "gpu"}, 1e-10), ({"compute.precision": "single"}, 1e-4)],
    ids=str,
)
def test_checkpoints_move_between_devices_and_precisions(folder, unbroken, cupy, changes, limit):
    stop_after(1, folder)
    stop_after(2, folder, changes)
    assert run(folder) and error(result(folder), result(unbroken)) < limit


@pytest.mark.mpi
def test_checkpoints_move_between_rank_counts_and_engines(folder, unbroken, comm, fftw):
    for ranks, engine in ((3, "native"), (1, "native"), (2, "mpi4py-fft")):
        few = world().Split(int(comm.rank < ranks))
        if comm.rank < ranks:
            assert not run(folder, HURRIED | {"compute.fft": engine}, comm=few)
        comm.barrier()
    assert run(folder) and error(result(folder), result(unbroken)) < 1e-10


DAMAGE = {
    "truncated": lambda folder: os.truncate(folder / "piece_00000.hdf5", 3000),
    "flipped": lambda folder: flip(max(folder.glob("piece*")), -100),
    "missing piece": lambda folder: max(folder.glob("piece*")).unlink(),
    "missing manifest": lambda folder: (folder / "manifest.hdf5").unlink(),
    "flipped manifest": lambda folder: flip(folder / "manifest.hdf5", -100),
    "stale piece": lambda folder: shutil.copy(min(folder.parent.glob("*/piece*")), folder),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_checkpoint_is_named_and_the_one_before_used(folder, unbroken, comm, name):
    stop_after(3, folder)
    comm.on_root(lambda: DAMAGE[name](folder / "checkpoints" / "step_000003"))
    assert run(folder, {"checkpoint.every_steps": 1})
    assert np.array_equal(result(folder), result(unbroken))
    assert "step_000003 is damaged" in (folder / "run.log").read_text()


def test_with_no_usable_checkpoint_nothing_is_deleted(folder, comm):
    stop_after(2, folder)
    comm.on_root(lambda: [DAMAGE["flipped"](path) for path in (folder / "checkpoints").iterdir()])
    before = contents(folder)
    with pytest.raises(pmsim.InputError, match=r"no usable checkpoint.*step_000002.*step_000001"):
        run(folder)
    assert contents(folder) == before


def test_changed_physics_is_refused_with_the_differences(folder):
    stop_after(1, folder)
    with pytest.raises(
        pmsim.InputError, match=r"cosmology.h was 0.6711 and is now 0.7; initial.seed"
    ):
        run(folder, {"cosmology.h": 0.7, "initial.seed": 2})


def test_an_input_file_may_move_but_not_change(folder, comm):
    noise = np.random.default_rng(0).standard_normal((10, 10, 10))
    comm.on_root(lambda: [np.save(folder / name, noise) for name in "ab"])
    stop_after(1, folder, {"initial.noise": folder / "a.npy"})
    comm.on_root(lambda: np.save(folder / "a", -noise))
    with pytest.raises(pmsim.InputError, match=r"contents of initial.noise have changed"):
        run(folder, {"initial.noise": folder / "a.npy"})
    assert run(folder, {"initial.noise": folder / "b.npy"})


def test_the_stop_file_is_obeyed_once(folder, comm):
    comm.on_root((folder / "stop").touch)
    assert not run(folder) and (folder / "checkpoints" / "step_000001").exists()
    assert run(folder)


def test_checkpoints_by_count_and_by_time(folder):
    assert run(folder / "a", {"checkpoint.every_steps": 2, "checkpoint.keep": 1})
    assert [path.name for path in folder.glob("a/checkpoints/*")] == ["step_000004"]
    assert run(folder / "b", {"checkpoint.every_minutes": 1e-9, "checkpoint.keep": 9})
    assert len(list(folder.glob("b/checkpoints/*"))) == 4


def test_the_slurm_limit(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("PATH", str(tmp_path))
    for answer, seconds in (("2-01:00:05", 176405), ("UNLIMITED", np.inf), ("0:10", 10)):
        (tmp_path / "squeue").write_text(f"#!/bin/sh\necho {answer}\n")
        (tmp_path / "squeue").chmod(0o755)
        assert slurm_time_left() == seconds
    assert not run(folder / "out")


def test_two_runs_cannot_share_a_directory(folder, comm, monkeypatch):
    with (
        directory.RunDirectory(folder, comm).locked(),
        pytest.raises(pmsim.InputError, match="another run"),
    ):
        run(folder)
    assert run(folder)


def test_files_of_format_version_1_still_open(folder, comm):
    stored = ROOT / "tests" / "data" / "version_1"
    comm.on_root(lambda: shutil.copytree(stored, folder / "old"))
    settings = pmsim.load_config(stored / "parameters.toml")
    assert pmsim.run(settings.replace({"output.directory": folder / "old"}), resume=True)
    assert "resuming from" in (folder / "old" / "run.log").read_text()
    assert pmsim.run(settings.replace({"output.directory": folder / "new"}))
    assert error(result(folder / "old"), result(folder / "new")) < 1e-10
    power = pmsim.power_spectrum(pmsim.open_snapshot(stored / "snapshot_000.hdf5")).power
    assert power == pytest.approx(np.loadtxt(stored / "power_000.txt")[:, 1], rel=1e-3)


def test_a_stopped_run_takes_on_other_products_and_outputs(folder, unbroken, caplog, comm):
    stop_after(3, folder)
    z = pmsim.Simulation(BASE).schedule[3].redshift
    with pytest.raises(pmsim.InputError, match=f"none of its steps ends there.*{z:.6g}"):
        run(folder, {"output.redshifts": [2, 1.2 * z, 0]})
    assert run(folder, {"output": {"redshifts": [2, round(z, 4), 0], "halos": True}})
    assert comm.any("past them: halos_000.hdf5" in caplog.text)
    assert pmsim.open_halos(folder / "halos_001.hdf5").redshift == pytest.approx(z)
    assert np.array_equal(
        particles_in(folder / "snapshot_002.hdf5")["Velocities"], result(unbroken)
    )


@pytest.mark.parametrize("preset", ["paper", "nbody", "pm"])
@pytest.mark.parametrize("every_steps", [0, 2])
def test_a_finished_run_is_extended(folder, preset, every_steps):
    first = config(
        10,
        50,
        preset=preset,
        time__z_end=2,
        checkpoint__every_steps=every_steps,
        output__directory=folder,
    )
    assert pmsim.run(first)
    before = (folder / "snapshot_000.hdf5").stat().st_mtime_ns
    assert pmsim.run(first.replace({"time.z_end": 0}), resume=True)
    assert pmsim.open_snapshot(folder / "snapshot_001.hdf5").redshift == 0
    assert (folder / "snapshot_000.hdf5").stat().st_mtime_ns == before
    assert pmsim.run(
        pmsim.load_config(folder / "parameters.toml", {"output.directory": folder / "anew"})
    )
    assert error(result(folder), result(folder / "anew")) < 1e-9
    done = contents(folder)
    assert pmsim.run(first.replace({"time.z_end": 0}), resume=True) and contents(folder) == done


def test_a_finished_run_names_what_is_missing_and_adds_what_is_new(unbroken, caplog, comm):
    comm.on_root((unbroken / "power_000.txt").unlink)
    assert run(unbroken) and comm.any(
        "missing, and the run is past them: power_000.txt" in caplog.text
    )
    z = pmsim.Simulation(BASE).schedule[0].redshift
    assert run(unbroken, {"output": {"grid": 4, "redshifts": [z, 2, 0]}})
    redshifts = [pmsim.open_snapshot(unbroken / f"snapshot_00{n}.hdf5").redshift for n in range(3)]
    assert redshifts == pytest.approx([2, 0, z]) and len(list(unbroken.glob("grid_*"))) == 3


def test_other_steps_are_refused(folder):
    stop_after(2, folder)
    with pytest.raises(pmsim.InputError, match=r"time\.steps was 5 and is now 9"):
        run(folder, {"time.steps": 9})


@pytest.mark.parametrize(
    "method",
    [
        {"preset": "nbody"},
        {"preset": "nbody", "force.late.softening": 0.05},
        {"preset": "pm"},
        {"force.late": {"method": "p3m", "substeps": 2}},
        {"force.late": {"method": "treepm", "substeps": 2}},
    ],
    ids=str,
)
def test_each_method_restarts_bit_for_bit(folder, method):
    changes = method | {"box.size": 15, "compute.precision": "single"}
    stop_after(3, folder / "broken", changes)
    assert run(folder / "broken", changes) and run(folder / "unbroken", changes)
    assert np.array_equal(result(folder / "broken"), result(folder / "unbroken"))


def test_files_of_format_version_2_still_open():
    stored = ROOT / "tests" / "data" / "version_2"
    state, halos = (
        pmsim.load_state(stored / "state.hdf5"),
        pmsim.open_halos(stored / "halos_000.hdf5"),
    )
    assert len(halos) and np.array_equal(
        pmsim.find_halos(state, min_members=5).members, halos.members
    )
    power = pmsim.power_spectrum(pmsim.open_snapshot(stored / "snapshot_000.hdf5")).power
    assert power == pytest.approx(pmsim.power_spectrum(state).power, rel=1e-4)
    again = pmsim.Simulation(pmsim.load_config(stored / "parameters.toml")).run()
    # The substeps have had other weights since.
    assert pmsim.power_spectrum(again).power[:4] == pytest.approx(power[:4], rel=0.02)


def test_files_with_corrected_velocities_and_masses_still_open():
    stored = ROOT / "tests" / "data" / "version_5"
    state = pmsim.load_state(stored / "state.hdf5")
    halos, again = (
        pmsim.open_halos(stored / "halos_000.hdf5"),
        pmsim.find_halos(state, min_members=4),
    )
    assert len(halos) and halos.mass_correction == 1
    for name in ("members", "mass_corrected", "velocity_dispersion"):
        assert getattr(halos, name) == pytest.approx(getattr(again, name), rel=1e-3)
    snapshot = pmsim.open_snapshot(stored / "snapshot_000.hdf5")
    assert pytest.approx(pmsim.multipoles(state).P0, rel=1e-3) == pmsim.multipoles(snapshot).P0
    with h5py.File(stored / "lightcone_halos.hdf5") as cone:
        assert cone.attrs["format_version"] == 2 and len(cone["mass_corrected"])


def test_a_stopped_run_of_the_second_release_goes_on(folder, comm, caplog):
    stored = ROOT / "tests" / "data" / "stopped_2"
    comm.on_root(lambda: shutil.copytree(stored / "run", folder / "run"))
    changes = {"output.directory": folder / "run", "checkpoint.max_minutes": None}
    changes["halos.correct_masses"] = False
    assert pmsim.run(pmsim.load_config(stored / "run/parameters.toml", changes), resume=True)
    assert (folder / "run" / "run.log").read_text().count(" force, ") == 2
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    expected = [
        "these parameters were stored by pmsim 0.1",
        "the lightcone is 293 Mpc/h",
    ] * comm.is_root
    assert len(warnings) == len(expected) and all(map(str.startswith, warnings, expected))
    for path in (stored / "unbroken").glob("*.txt"):
        # Its last two steps take substeps, whose weights have changed since.
        assert np.loadtxt(folder / "run" / path.name) == pytest.approx(np.loadtxt(path), rel=1e-3)
    for path in (stored / "unbroken").glob("*.hdf5"):
        with h5py.File(path) as old, h5py.File(folder / "run" / path.name) as new:
            assert {*old.attrs} <= {*new.attrs}
            assert all(len(dataset) for dataset in old.values())
            for name, dataset in old.items():
                limit = abs(dataset[...]).max() * (1e-3 if "halos" in path.name else 1e-8)
                assert new[name][...] == pytest.approx(dataset[...], abs=limit)


@pytest.mark.parametrize("fault", ["shuffled", "repeated"])
def test_overwrite_deletes_nothing_for_a_start_that_is_refused(fault, folder, comm):
    assert run(folder / "out")
    before = sorted(path.name for path in (folder / "out").iterdir())

    def spoil():
        with h5py.File(shutil.copy(folder / "out/snapshot_000.hdf5", folder / "s.hdf5"), "r+") as f:
            ids = f["PartType1/ParticleIDs"]
            mixed = np.random.default_rng(0).permutation(ids[:])
            ids[:] = mixed if fault == "shuffled" else np.r_[ids[:-1], ids[-2]]

    comm.on_root(spoil)
    start = {"method": "snapshot", "snapshot": folder / "s.hdf5"}
    other = BASE.replace(
        {"initial": start, "output": {"directory": folder / "out", "redshifts": [0]}}
    )
    with pytest.raises(pmsim.InputError, match="do not give the lattice sites"):
        pmsim.run(other, overwrite=True)
    assert sorted(path.name for path in (folder / "out").iterdir()) == before


def test_only_a_stop_file_tells_the_script_not_to_requeue(folder, comm, monkeypatch):
    monkeypatch.setenv("PMSIM_STOPPED", str(folder / "marker"))
    stop_after(1, folder / "out")
    assert not (folder / "marker").exists()
    comm.on_root((folder / "out/stop").touch)
    stop_after(1, folder / "out")
    assert (folder / "marker").exists() and not (folder / "out/stop").exists()
