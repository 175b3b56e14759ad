import fcntl
import subprocess
import sys

import h5py
import numpy as np
import pytest

import pmsim
from pmsim.snapshots import reader

from ..support.helpers import config, displacements, error, particles_in, velocities

pytestmark = pytest.mark.any_ranks
BASE = config(10, 60, time__redshifts=[9, 3, 1, 0], force__early__steps=1, output__redshifts=[3])


def write(folder, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    pmsim.run(BASE.replace({"output.directory": folder, **changes}))
    return folder / "snapshot_000.hdf5"


def continuation(path, **changes):
    start = {"initial__method": "snapshot", "initial__snapshot": path, "time__redshifts": [1, 0]}
    return pmsim.Simulation(config(**{"side": 10, "size": 60} | start | changes))


@pytest.mark.parametrize(("format", "files"), [("gadget", 1), ("gadget", 7), ("swift", 1)])
def test_a_snapshot_continues_the_run(folder, format, files, device):
    path = write(folder, output__snapshot=format, output__files=files, compute__device=device)
    state, expected = continuation(path, compute__device=device).run(), pmsim.Simulation(BASE).run()
    assert error(displacements(state), displacements(expected)) < 1e-11
    assert error(velocities(state), velocities(expected)) < 1e-11


def rewrite(path, edit=lambda data: None):
    """As another code would: shuffled, in Mpc/h, with IDs from 0, few attributes, three files."""
    data, order = particles_in(path), np.random.default_rng(0).permutation(1000)
    data["Coordinates"] /= 1000
    data["ParticleIDs"] -= 1
    edit(data)
    with h5py.File(path) as file:
        kept = {
            key: file["Header"].attrs[key] for key in ("NumPart_Total", "MassTable", "Redshift")
        }
    for n, part in enumerate(np.split(order, [700, 700])):
        with h5py.File(path.with_name(f"other.{n}.hdf5"), "w") as file:
            file.create_group("Header").attrs.update(kept, BoxSize=60.0, NumFilesPerSnapshot=3)
            file.update(
                {f"PartType1/{name}": values[part] for name, values in data.items() if len(part)}
            )
    return path.with_name("other.2.hdf5")


def test_any_order_and_any_number_of_files(folder, comm, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK", 77)
    path = write(folder)
    other = comm.on_root(lambda: rewrite(path))
    ours, theirs = continuation(path).state, continuation(other).state
    assert pmsim.residual(theirs, ours) < 1e-13 and pmsim.residual(theirs, ours, "velocity") < 1e-13
    for resample in (1, 2):
        measured = pmsim.power_spectrum(
            pmsim.open_snapshot(other, precision="double"), resample=resample
        )
        assert measured.power == pytest.approx(pmsim.power_spectrum(ours, resample=resample).power)


@pytest.mark.parametrize(
    ("edit", "changes", "message"),
    [
        (lambda data: data["ParticleIDs"].put(5, 6), {}, "lattice sites"),
        (lambda data: data["ParticleIDs"].put(5, 1000), {}, "lattice sites"),
        (lambda data: np.random.default_rng(1).shuffle(data["ParticleIDs"]), {}, "lattice sites"),
        (lambda data: data["Velocities"].put(5, np.nan), {}, "not finite"),
        (lambda data: data.pop("Velocities"), {}, "lacks"),
        (lambda data: None, {"size": 61}, "box.size"),
        (lambda data: None, {"side": 12}, "box.particles"),
    ],
)
def test_snapshots_that_cannot_be_continued(folder, comm, edit, changes, message):
    path = write(folder)
    other = comm.on_root(lambda: rewrite(path, edit))
    with pytest.raises(pmsim.InputError, match=message):
        continuation(other, **changes).run()


def test_single_precision_coordinates_stay_inside_the_box(folder, comm):
    wave = 1e-9 * np.cos(2 * np.pi * (np.arange(10) / 10 - 0.2)) * np.ones((10, 10, 1))
    comm.on_root(
        lambda: np.save(folder / "wave.npy", np.concatenate([wave, -wave.T], 2)[..., 5:15])
    )
    path = write(folder, initial__density=folder / "wave.npy", output__precision="single")
    coordinates = particles_in(path)["Coordinates"]
    assert coordinates.dtype == np.float32 and coordinates.min() >= 0 and coordinates.max() < 60000


def test_a_writer_waits_for_the_pages_that_another_holds(tmp_path):
    """Which is what makes NFS keep the bytes of both."""
    path = tmp_path / "shared"
    path.write_bytes(bytes(100))
    script = (
        "import pathlib, sys; from pmsim.files.hdf5 import write_at, writing\n"
        "with writing(pathlib.Path(sys.argv[1])) as d: print(flush=True); write_at(d, 60, b'late')"
    )
    with path.open("r+b") as file:
        fcntl.lockf(file, fcntl.LOCK_EX, 10, 0)
        other = subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE)
        other.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            other.wait(0.5)
        assert b"late" not in file.read()
    other.communicate(timeout=60)
    assert b"late" in path.read_bytes()
