"""Reads the dark matter of Gadget and SWIFT HDF5 snapshots, each rank a share of the particles."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xxhash

from ..backend import Cloud
from ..cosmology.background import CRITICAL_DENSITY, Background
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.lattice import Lattice
from ..parallel.route import Route
from ..parallel.slabs import Slabs
from ..parallel.team import Team
from ..state import State, wrap
from .formats import KM_IN_CM, MPC_IN_CM, SNAPSHOT_VERSION

CHUNK = 1 << 18  # particles read at a time
NEEDED = ("Coordinates", "Velocities", "ParticleIDs")


class SnapshotFiles:
    """`path` is the snapshot's only file, any one of its files, or their base name."""

    def __init__(self, path: str | Path) -> None:
        self.name = str(path)
        base = re.sub(r"(\.\d+)?\.(hdf5|h5)$", "", self.name)
        suffix = ".h5" if self.name.endswith(".h5") else ".hdf5"
        candidates = (Path(name) for name in (path, base + suffix, f"{base}.0{suffix}"))
        first = next((name for name in candidates if name.is_file()), Path(path))
        with self._open(first) as file:
            files = self._read_header(file)
        self.paths = [first] if files == 1 else [Path(f"{base}.{n}{suffix}") for n in range(files)]
        self._ends = np.cumsum([self._count_in(name) for name in self.paths])
        if self._ends[-1] != self.count or not self.count:
            raise InputError(
                f"the snapshot {self.name} holds {self._ends[-1]} dark-matter particles where its "
                f"header promises {self.count}. Restore the missing ones."
            )

    def _read_header(self, file: h5py.File) -> int:
        groups = [name for name in ("Header", "Parameters", "Cosmology", "Units") if name in file]
        found = {key: np.ravel(v) for name in groups for key, v in file[name].attrs.items()}

        def number(key: str, default: float | None = None) -> float:
            return float(found[key][0]) if key in found or default is None else default

        if number("pmsim_snapshot_version", 0) > SNAPSHOT_VERSION:
            raise InputError(f"{self.name} was written by a newer pmsim. Upgrade pmsim.")
        high = found.get("NumPart_Total_HighWord", (0, 0))
        self.count = int(found["NumPart_Total"][1]) | int(high[1]) << 32
        self.a = 1 / (1 + max(number("Redshift"), 0))
        if "Unit length in cgs (U_L)" in found:  # SWIFT
            unit = number("Unit length in cgs (U_L)")
            self._mpc = unit / MPC_IN_CM * number("h")
            self._km_s = unit / number("Unit time in cgs (U_t)") / KM_IN_CM
            self.omega_m = number("Omega_cdm") + number("Omega_b")
        else:
            self.omega_m = number("Omega0", 0.0)
            self._km_s = math.sqrt(self.a) * number("UnitVelocity_in_cm_per_s", KM_IN_CM) / KM_IN_CM
            self._mpc = _power_of_ten(number("UnitLength_in_cm", 0.0) / MPC_IN_CM)
            if not self._mpc:  # the mean density tells kpc/h from Mpc/h; else Gadget's default
                mass = self.count * found.get("MassTable", (0, 0))[1]
                volume = mass / (CRITICAL_DENSITY * (self.omega_m or 0.3))
                self._mpc = 1.0 if volume > (0.1 * number("BoxSize")) ** 3 else 1e-3
        self.box_size = number("BoxSize") * self._mpc
        if not (0 < self.box_size < math.inf and self.a > 0):
            raise ValueError("its BoxSize or Redshift is impossible")
        return max(int(number("NumFilesPerSnapshot", 1)), 1)

    def _count_in(self, path: Path) -> int:
        with self._open(path) as file:
            return len(file["PartType1/Coordinates"]) if "PartType1" in file else 0

    @contextmanager
    def _open(self, path: Path) -> Iterator[h5py.File]:
        if not path.is_file():
            raise InputError(f"the snapshot file {path} does not exist. Check the path.")
        try:
            with h5py.File(path, "r", locking=False) as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, IndexError, RuntimeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"cannot read the snapshot {path}: {cause}. It must be a whole Gadget or SWIFT "
                "HDF5 file."
            ) from None

    def chunks(self, comm: Communicator, *names: str) -> Iterator[list[np.ndarray]]:
        """This rank's share of some datasets, in Mpc/h and km/s. All ranks get as many chunks."""
        share = Slabs(self.count, comm.size, comm.rank)
        for batch in share.batches(CHUNK):
            with comm.together():
                span = share.start + batch.start, share.start + batch.stop
                chunk = [self._read(name, *span) for name in names]
            yield chunk

    def _read(self, name: str, begin: int, end: int) -> np.ndarray:
        is_id = name == "ParticleIDs"
        rows = np.empty((end - begin,) if is_id else (end - begin, 3), np.int64 if is_id else float)
        for path, start, stop in zip(self.paths, [0, *self._ends], self._ends, strict=False):
            first, last = max(begin, start), min(end, stop)
            if first < last:
                with self._open(path) as file:
                    values = file["PartType1"][name][first - start : last - start]
                    rows[first - begin : last - begin] = values
        if not np.isfinite(rows).all():
            raise InputError(f"the snapshot {self.name} has {name} that are not finite.")
        return rows if is_id else rows * (self._mpc if name == "Coordinates" else self._km_s)

    def digest(self, comm: Communicator) -> str:
        """Of all the particles' values, and the same on any number of ranks."""
        total = 0
        with comm.together():
            for begin in range(comm.rank * CHUNK, self.count, comm.size * CHUNK):
                for name in NEEDED:
                    rows = self._read(name, begin, min(begin + CHUNK, self.count))
                    total += xxhash.xxh3_64_intdigest(rows.data, seed=begin)
        return f"{sum(comm.allgather(total)) % 2**64:016x}"

    def to_state(self, lattice: Lattice, background: Background) -> State:
        """Send each particle to the lattice site that its ID names. IDs may count from 0 or 1."""
        comm, backend, plane = lattice.team.comm, lattice.team.backend, lattice.side**2
        lowest = min(ids.min(initial=1) for (ids,) in self.chunks(comm, "ParticleIDs"))
        first_id = int(-comm.max(-lowest))
        fields = np.zeros((2, 3, lattice.slabs.count * plane), backend.real)
        filled, squares = np.zeros(fields.shape[2], bool), np.zeros(3)
        unit = background.growth(self.a).velocity_unit
        for positions, velocities, ids in self.chunks(comm, *NEEDED):
            sites = ids - first_id
            self._require_lattice(comm, first_id >= 0 and (sites < self.count).all())
            psi = (
                positions
                - np.stack(np.unravel_index(sites, (lattice.side,) * 3), 1) * lattice.spacing
            )
            psi -= lattice.box_size * np.round(psi / lattice.box_size)
            squares += (psi**2).sum(axis=0)
            route = Route(comm, lattice.slabs.owners[sites // plane])
            here = route.send(sites) - lattice.slabs.start * plane
            fields[0][:, here], fields[1][:, here] = (
                route.send(psi).T,
                route.send(velocities).T / unit,
            )
            filled[here] = True
        # IDs in some other order give random displacements, whose rms is 0.29 of the box.
        rms = np.sqrt(comm.sum(squares).max() / self.count)
        self._require_lattice(comm, filled.all() and rms < 0.26 * lattice.box_size)
        psi, pi = (backend.from_host(f.reshape(lattice.shape), backend.real) for f in fields)
        return State(lattice, background, self.a, psi, pi)

    def _require_lattice(self, comm: Communicator, holds: Any) -> None:
        if comm.any(not holds):
            raise InputError(
                f"the ParticleIDs of {self.name} do not give the lattice sites. Each of "
                "1 + (i·N + j)·N + k must occur once, with i along x and k along z."
            )


class Snapshot:
    """A snapshot on disk, for the analysis functions. Its particles need no lattice."""

    def __init__(self, files: SnapshotFiles, team: Team) -> None:
        self._files, self.team = files, team
        self.box_size, self.count, self.redshift = files.box_size, files.count, 1 / files.a - 1

    def clouds(self, resample: int = 1) -> Iterator[Cloud]:
        if resample > 1:
            side = round(self.count ** (1 / 3))
            if side**3 != self.count or side % 2 or side < self.team.comm.size:
                raise InputError(
                    "resampling needs N³ particles, with N even and no less than the number of "
                    f"ranks, but {self._files.name} has {self.count}. Leave resampling out."
                )
            lattice = Lattice(self.team, side, self.box_size)
            any_background = Background(1.0)  # it only scales the velocities, which go unused
            yield from self._files.to_state(lattice, any_background).clouds(resample)
            return
        for (positions,) in self._files.chunks(self.team.comm, "Coordinates"):
            columns = self.team.backend.from_host(wrap(positions, self.box_size).T, np.float64)
            yield Cloud.of_points(columns, self.box_size)


def _power_of_ten(unit: float) -> float:
    """Codes differ in the last digits of a parsec."""
    nearest = 10.0 ** round(math.log10(unit)) if unit > 0 else 0.0
    return nearest if math.isclose(unit, nearest, rel_tol=1e-3) else unit
