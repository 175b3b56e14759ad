"""Suites from a script, on any number of ranks."""

import errno
import fcntl
import shutil

import h5py
import numpy as np
import pytest

import pmsim
from pmsim.parallel.launch import world
from pmsim.suites import gathered

from ..support.helpers import config

pytestmark = pytest.mark.any_ranks
TABLE = {"Omega_m": [0.25, 0.3, 0.35, 0.4], "seed": [5, 6, 7, 8]}


@pytest.fixture
def base(folder):
    output = {"directory": folder / "suite", "redshifts": [0, 1], "snapshot": "none"}
    return config(8, 20, time__steps=3, output=output, compute__precision="single")


def results(folder):
    with h5py.File(folder / "suite" / "suite.hdf5") as file:
        found = {}
        file.visititems(lambda n, d: found.update({n: d[...]} if hasattr(d, "shape") else {}))
    return found


def meddle(comm, change):
    comm.barrier()
    comm.on_root(change)


def launches(folder):
    logs = sorted((folder / "suite").glob("*/run.log"))
    return [path.read_text().count("particles in") for path in logs]


@pytest.mark.parametrize("together", [False, True])
def test_rows_have_the_bits_of_single_runs(base, folder, comm, together):
    output = {"halos": True, "multipoles": True, "snapshot": "gadget"}
    base = base.replace({"output": output, "halos": {"min_members": 4, "overdensities": ["200m"]}})
    base = base.replace({"force.late.method": "p3m"})
    assert pmsim.suite(base, TABLE, ranks_per_run=comm.size if together else 1)
    changes = {
        "cosmology.omega_m": 0.35,
        "initial.seed": 7,
        "output.directory": folder / f"{0 if together else comm.rank}",
    }
    alone = base.replace(changes)
    pmsim.run(alone, comm=None if together else world() and world().Split(comm.rank))
    for name in ("snapshot_001.hdf5", "halos_001.hdf5", "power_000.txt"):
        assert (folder / "suite/0002" / name).read_bytes() == (
            folder / alone.output.directory / name
        ).read_bytes()

    found, row = results(folder), folder / "suite/0002"
    assert found["done"].all() and not found["failed"].any() and launches(folder) == [1] * 4
    assert found["parameters/cosmology.omega_m"].tolist() == TABLE["Omega_m"]
    assert found["power"].shape == (4, 2, 8) and found["redshift"][2].tolist() == [1, 0]
    k, power, modes = np.loadtxt(row / "power_000.txt").T
    assert np.array_equal(
        [found["k"][2], found["power"][2, 0], found["modes"][2]], [k, power, modes]
    )
    for name in ("multipoles", "halo_multipoles"):
        assert np.array_equal(found[name][2, 1], np.loadtxt(row / f"{name}_001.txt").T[1:4])
    for suffix, mass in (("", "mass"), ("_m200m", "m200m")):
        table = pmsim.mass_function(pmsim.open_halos(row / "halos_001.hdf5"), mass=mass)
        bins, ours = len(table.mass), found[f"mass_function{suffix}"][2, 1]
        assert ours[:bins] == pytest.approx(table.density) and ours.any() and not ours[bins:].any()
        half_a_particle = pmsim.open_halos(row / "halos_001.hdf5").one_particle / 2
        limit = half_a_particle if suffix else 0
        assert found["mass"][2, 1, :bins] == pytest.approx(table.mass, rel=1e-6, abs=limit)


def test_rows_of_unlike_shapes_and_words(base, folder, device):
    base = base.replace({"compute.device": device})
    table = {"box.particles": [8, 10], "output.redshifts": [[0], [1, 0]], "preset": ["nbody", "pm"]}
    pmsim.suite(base, table, first_seed=3)
    found = results(folder)
    assert np.isfinite(found["power"]).sum(axis=2).tolist() == [[8, 0], [10, 10]]
    assert found["parameters/initial.seed"].tolist() == [3, 4]
    assert found["parameters/output.redshifts"].tolist() == [b"[0.0]", b"[1.0, 0.0]"]


def test_seeds_in_any_order_of_jobs(base, folder):
    pmsim.suite(base, rows=range(2, 4))
    assert results(folder)["done"].tolist() == [False, False, True, True]
    assert np.isnan(results(folder)["power"][:2]).all()
    with pytest.raises(pmsim.InputError, match="already holds a suite"):
        pmsim.suite(base, rows="0:2")
    with pytest.raises(pmsim.InputError, match=r"box\.size was 20"):
        pmsim.suite(base.replace({"box.size": 30}), rows="0:2", resume=True)
    pmsim.suite(base, rows=slice(2), resume=True)
    found = results(folder)
    assert found["parameters/initial.seed"].tolist() == [0, 1, 2, 3] and found["done"].all()
    assert len({*found["power"][:, 1, 0]}) == 4


def test_stops_new_rows_and_other_groups(base, folder, comm):
    hurried = base.replace({"checkpoint.max_minutes": 1e-9})
    assert not pmsim.suite(hurried, {title: values[:3] for title, values in TABLE.items()})
    assert not results(folder)["done"].any() and list(folder.glob("suite/0000/checkpoints/step*"))
    assert pmsim.suite(base, TABLE, resume=True, ranks_per_run=comm.size)
    assert "resuming" in (folder / "suite/0000/run.log").read_text()
    resumed = results(folder)["power"]
    pmsim.suite(base, TABLE, overwrite=True)
    assert (
        resumed == pytest.approx(results(folder)["power"], rel=1e-3) and launches(folder) == [1] * 4
    )


def test_the_stop_file(base, folder, comm):
    meddle(comm, lambda: [(folder / "suite").mkdir(), (folder / "suite/stop").touch()])
    assert not pmsim.suite(base, TABLE) and not (folder / "suite/stop").exists()
    assert pmsim.suite(base, TABLE, resume=True)


def test_a_failed_row_is_named_and_the_others_go_on(base, folder, comm):
    obstacle = folder / "suite/0001/power_000.txt"
    meddle(comm, lambda: [obstacle.parent.mkdir(parents=True), obstacle.write_text("mine")])
    with pytest.raises(pmsim.RunError, match=r"1 row\(s\) failed: 1\..* in the way"):
        pmsim.suite(base, TABLE)
    assert (~results(folder)["done"]).tolist() == results(folder)["failed"].tolist() == [0, 1, 0, 0]
    meddle(comm, obstacle.unlink)
    assert pmsim.suite(base, TABLE, resume=True) and launches(folder) == [1] * 4
    assert results(folder)["done"].all()


def test_what_may_change_once_rows_have_run(base, folder, comm):
    pmsim.suite(base, TABLE)
    before = results(folder)
    with pytest.raises(pmsim.InputError, match=r"row 3 .*omega_m was 0\.4 and is now 0\.5"):
        pmsim.suite(base, TABLE | {"Omega_m": [0.25, 0.3, 0.35, 0.5]}, resume=True)
    lost = [folder / "suite" / name for name in (".pmsim-suite", "suite.hdf5")]
    meddle(
        comm,
        lambda: [lost[0].unlink(), lost[1].write_text("?"), shutil.rmtree(folder / "suite/0001")],
    )
    pmsim.suite(base, TABLE, resume=True)
    assert np.array_equal(results(folder)["power"], before["power"]) and launches(folder) == [1] * 4
    meddle(comm, lambda: shutil.rmtree(folder / "suite/0002"))
    pmsim.suite(base, TABLE, rows="0:1", resume=True)
    assert (
        results(folder)["done"].tolist() == [1, 1, 0, 1] and np.isnan(results(folder)["k"][2]).all()
    )
    pmsim.suite(base.replace({"output.multipoles": True}), TABLE, resume=True)
    assert np.isfinite(results(folder)["multipoles"]).all()


def test_without_locks_no_row_runs_twice(base, folder, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", refuse)
    assert pmsim.suite(base, TABLE) and launches(folder) == [1] * 4


def test_another_file_is_not_replaced(base, folder, comm):
    def write():
        (folder / "suite").mkdir()
        with h5py.File(folder / "suite" / gathered.NAME, "w") as file:
            file["mine"] = 1

    meddle(comm, write)
    with pytest.raises(pmsim.InputError, match="Move it away"):
        pmsim.suite(base, TABLE, overwrite=True)
    assert results(folder) == {"mine": 1}


def shapes(folder):
    return {name: values.shape for name, values in results(folder).items()}


def test_the_file_follows_from_the_folders_alone(base, folder, comm):
    pmsim.suite(base, rows="0:2")
    meddle(comm, (folder / "suite/.pmsim-suite").unlink)
    pmsim.suite(base, rows="2:4", resume=True)
    before = results(folder)
    assert before["done"].all() and np.isfinite(before["power"]).all()
    meddle(comm, (folder / "suite/suite.hdf5").unlink)
    pmsim.suite(base, rows="0:1", resume=True)
    assert all(np.array_equal(values, before[name]) for name, values in results(folder).items())


def test_overwriting_leaves_no_shape_behind(base, folder):
    pmsim.suite(base.replace({"box.particles": 10, "output.multipoles": True}), TABLE)
    small = base.replace({"output.redshifts": [0]})
    pmsim.suite(small, {"seed": [1, 2]}, overwrite=True)
    pmsim.suite(small.replace({"output.directory": folder / "new/suite"}), {"seed": [1, 2]})
    assert shapes(folder) == shapes(folder / "new")


def test_labels_are_kept_and_the_file_does_not_grow(base, folder):
    table = {"Name": [f"LH_{n}" for n in range(900)], "S": range(900), "N_eff": [3.0] * 900}
    sizes = set()
    for _ in range(3):
        pmsim.suite(
            base, table, rows="0:1", columns={"S": "initial.seed"}, ignore=["N_eff"], resume=True
        )
        sizes.add((folder / "suite/suite.hdf5").stat().st_size)
    assert results(folder)["labels/Name"][7] == b"LH_7" and max(sizes) < 1.05 * min(sizes)


def test_no_row_is_labelled_with_what_it_did_not_run_with(base, folder, comm):
    def save(name, amplitude):
        k = np.geomspace(1e-4, 100, 200)
        power = amplitude * 3e6 * k / (1 + (k / 0.025) ** 2) ** 1.6
        meddle(comm, lambda: np.savetxt(folder / name, np.c_[k, power]))

    save("a.txt", 1)
    save("b.txt", 1.1)
    base = base.replace({"output.halos": True})
    table = {"initial.spectrum": [folder / name for name in ("a.txt", "b.txt", "b.txt")]}
    table["halos.linking_length"] = [0.2] * 3
    pmsim.suite(base, table, rows="1:3")
    digests = results(folder)["inputs/initial.spectrum"]
    assert not digests[0] and digests[1] and digests[1] == digests[2]

    short = {key: values[:1] for key, values in table.items()}
    for settings, rows, words in (
        (base, table | {"halos.linking_length": [0.2, 0.2, 0.3]}, "row 2 .*linking_length was"),
        (base.replace({"halos.min_members": 9}), table, "row 1 .*min_members was"),
        (base.replace({"box.size": 21}), short, "row 1 .*box.size was"),
    ):
        with pytest.raises(pmsim.InputError, match=words):
            pmsim.suite(settings, rows, resume=True)
    save("b.txt", 1.1)  # the same contents
    assert pmsim.suite(base, table, resume=True) and launches(folder) == [1] * 3
    save("b.txt", 0.9)
    with pytest.raises(pmsim.InputError, match=r"row 1 .*contents of initial\.spectrum"):
        pmsim.suite(base, table, resume=True)
