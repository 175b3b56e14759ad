"""Reads the particles of Gadget and SWIFT HDF5 snapshots, each rank a share of them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import xxhash

from ..errors import InputError
from ..files.hdf5 import require_filters
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs
from .header import Statements, interpret

CHUNK = 1 << 18  # particles read at a time
DATASETS = {
    "positions": ("Coordinates",),
    "velocities": ("Velocities",),
    "ids": ("ParticleIDs",),
    "weights": ("Masses", "DynamicalMasses", "Mass"),
}


class _Block(NamedTuple):
    """The particles of one type in one file."""

    path: Path
    type: int
    size: int
    masses: tuple[float, float, float]  # the least, the mean and the most; 0 if unknown
    has_velocities: bool


class SnapshotFiles:
    """`path` is the snapshot's only file, any one of its files, or their base name.

    `assumed` has keys of [cosmology], which count only where the files are silent.
    """

    def __init__(self, path: Path, assumed: Mapping[str, float]) -> None:
        self.name = str(path)
        base = re.sub(r"(\.\d+)?\.(hdf5|h5)$", "", self.name)
        suffix = ".h5" if self.name.endswith(".h5") else ".hdf5"
        candidates = (Path(name) for name in (path, base + suffix, f"{base}.0{suffix}"))
        first = next((name for name in candidates if name.is_file()), path)
        with _opened(first) as file:
            says = Statements(file)
            files, self.counts = (
                max(int(says.get("NumFilesPerSnapshot", default=1)), 1),
                says.counts,
            )
        names = (Path(f"{base}.{n}{suffix}") for n in range(files)) if files > 1 else [first]
        self._blocks = [block for name in names for block in _blocks_in(name, says)]
        self._blocks.sort(key=lambda block: block.type)
        self.paths = sorted({block.path for block in self._blocks})
        self.count = sum(self.counts.values())
        self._check_counts()
        self._check_masses()
        mass = sum(block.size * block.masses[1] for block in self._blocks)
        with _opened(first):  # which names the file if its header is broken
            self.header = interpret(says, self.name, mass, assumed)
        self.has_velocities = all(block.has_velocities for block in self._blocks)
        self.a, self.box_size = self.header.a, self.header.box_size
        self.mean_mass = mass / self.count * self.header.msun  # Msun/h, or 0 if unknown

    def __str__(self) -> str:
        types = ", ".join(f"{count} of PartType{n}" for n, count in self.counts.items())
        return (
            f"snapshot: {self.name}, redshift z = {1 / self.a - 1:g}, {self.box_size:g} Mpc/h "
            f"(a unit of {self.header.mpc:g} Mpc/h, from {self.header.reason}), {types}"
            + ", weighted by mass"
            * self.is_weighted
        )

    def _check_counts(self) -> None:
        for kind in {1, *self.counts, *(block.type for block in self._blocks)}:
            found = sum(block.size for block in self._blocks if block.type == kind)
            if found != self.counts.get(kind, 0) or not self.count:
                raise InputError(
                    f"the snapshot {self.name} holds {found} particles of PartType{kind} where its "
                    f"header promises {self.counts.get(kind, 0)}. Restore the missing ones."
                )

    def _check_masses(self) -> None:
        least, most = (f(b.masses[n] for b in self._blocks) for f, n in ((min, 0), (max, 2)))
        self.is_weighted = most > least * (1 + 1e-6)
        for block in self._blocks if self.is_weighted or len(self.counts) > 1 else ():
            if not block.masses[2]:
                raise InputError(
                    f"the snapshot {self.name} has several kinds of particles, but no masses for "
                    f"PartType{block.type}. Add them to its MassTable."
                )

    def chunks(self, comm: Communicator, *fields: str) -> Iterator[list[np.ndarray]]:
        """This rank's share, as `Matter.chunks` gives it but for the wrapping of positions."""
        share = Slabs(self.count, comm.size, comm.rank)
        for batch in share.batches(CHUNK):
            with comm.together():
                span = share.start + batch.start, share.start + batch.stop
                chunk = [self._read(name, *span) for name in fields]
            yield chunk

    def _read(self, field: str, begin: int, end: int) -> np.ndarray:
        if field == "weights" and not self.is_weighted:
            return np.ones(end - begin)
        shape = (end - begin, 3) if field in ("positions", "velocities") else (end - begin,)
        rows, start = np.empty(shape, np.int64 if field == "ids" else float), 0
        for block in self._blocks:
            first, last = max(begin, start), min(end, start + block.size)
            if first < last and field == "weights" and block.masses[0] == block.masses[2]:
                rows[first - begin : last - begin] = block.masses[0]
            elif first < last:
                with _opened(block.path) as file:
                    # HDF5 converts the numbers, also those that NumPy has no type for.
                    _dataset(file[f"PartType{block.type}"], field).read_direct(
                        rows,
                        np.s_[first - start : last - start],
                        np.s_[first - begin : last - begin],
                    )
            start += block.size
        if not np.isfinite(rows).all():
            raise InputError(f"the snapshot {self.name} has {field} that are not finite.")
        if field == "weights":
            return rows * (self.header.msun / self.mean_mass)
        units = {"positions": self.header.mpc, "velocities": self.header.km_s, "ids": 1}
        return rows * units[field]

    def digest(self, comm: Communicator) -> str:
        """Of all the particles' values, and the same on any number of ranks."""
        total = 0
        with comm.together():
            for begin in range(comm.rank * CHUNK, self.count, comm.size * CHUNK):
                for field in ("positions", "velocities", "ids"):
                    rows = self._read(field, begin, min(begin + CHUNK, self.count))
                    total += xxhash.xxh3_64_intdigest(rows.data, seed=begin)
        return f"{sum(comm.allgather(total)) % 2**64:016x}"


def _blocks_in(path: Path, says: Statements) -> list[_Block]:
    blocks, table = [], says.by_type("MassTable")
    with _opened(path) as file:
        for name, group in file.items():
            if (found := re.fullmatch(r"PartType(\d+)", name)) and len(group):
                kind, count = int(found[1]), len(_dataset(group, "positions"))
                if count:
                    masses = _masses(group, count, table.get(kind, 0))
                    blocks.append(_Block(path, kind, count, masses, "Velocities" in group))
    return blocks


def _masses(group: h5py.Group, count: int, listed: float) -> tuple[float, float, float]:
    """A mass in the header's table overrules a dataset, as in Gadget."""
    if listed or not any(name in group for name in DATASETS["weights"]):
        return listed, listed, listed
    dataset, least, total, most = _dataset(group, "weights"), np.inf, 0.0, 0.0
    for start in range(0, count, 16 * CHUNK):
        masses = dataset[start : start + 16 * CHUNK].astype(float)
        least, total, most = min(least, masses.min()), total + masses.sum(), max(most, masses.max())
    if len(dataset) != count or not (least >= 0 and np.isfinite(total)):
        raise ValueError(f"the masses of {group.name[1:]} are negative, not finite or incomplete")
    return float(least), float(total / count), float(most)


def _dataset(group: h5py.Group, field: str) -> h5py.Dataset:
    name = next((name for name in DATASETS[field] if name in group), None)
    if name is None:
        raise KeyError(f"{group.name[1:]}/{DATASETS[field][0]}")
    require_filters(group[name])
    return group[name]


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"the snapshot file {path} does not exist. Check the path.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, RuntimeError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"cannot read the snapshot {path}: {cause}. It must be a whole Gadget or SWIFT "
            "HDF5 file."
        ) from None
