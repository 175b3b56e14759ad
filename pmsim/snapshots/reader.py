"""Reads the particles of an HDF5 snapshot in Gadget's or SWIFT's layout, each rank a share."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
import xxhash

from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs
from ..particles.matter import range_warnings
from ..particles.state import OF_THE_RUN
from .blocks import Block, dataset, find_blocks, opened
from .header import interpret

CHUNK = 1 << 18  # particles read at a time
SAMPLES = 32  # of the positions, to check their unit
SAMPLE_ROWS = 128
CHOOSE = "choose the others, with --types or with types= in open_snapshot"


class SnapshotFiles:
    """The particles of the given `types`, or by default all that have mass.

    `assumed` has keys of [cosmology], which count only where the files are silent.
    """

    def __init__(
        self, path: Path, assumed: Mapping[str, float], types: Collection[int] = ()
    ) -> None:
        self.name = str(path)
        says, blocks = find_blocks(path)
        matter = [block for block in blocks if not block.is_tracer]
        self._blocks = [block for block in matter if not types or block.type in types]
        with opened(blocks[0].path if blocks else path) as file:  # which names it if it is broken
            self.preset = file["Header"].attrs.get("pmsim_preset")
            self.force = file["Header"].attrs.get("pmsim_force")
            tracers = {block.type for block in blocks if block.is_tracer}
            self._choose({n: c for n, c in says.counts.items() if n not in tracers}, types)
            self._check_masses()
            is_known = all(block.masses[2] for block in matter)
            mass = sum(block.size * block.masses[1] for block in matter) if is_known else 0.0
            self.header = interpret(says, self.name, mass, assumed)
        self.of_the_run = {
            name: says[f"pmsim_{name}"] for name in OF_THE_RUN if f"pmsim_{name}" in says
        }
        self.paths = sorted({block.path for block in self._blocks})
        self.has_velocities = all("velocities" in block.fields for block in self._blocks)
        self.a = self.header.a
        self.box_size = self.header.box_size
        mass = sum(block.size * block.masses[1] for block in self._blocks)
        self.mean_mass = mass / self.count * self.header.msun  # Msun/h, or 0 if unknown
        self._check_range()

    def __str__(self) -> str:
        types = ", ".join(f"{count} of PartType{n}" for n, count in self.counts.items())
        weighted = ", weighted by mass" if self.is_weighted else ""
        return (
            f"snapshot: {self.name}, redshift z = {1 / self.a - 1:g}, {self.box_size:g} Mpc/h "
            f"(a unit of {self.header.mpc:g} Mpc/h, from {self.header.reason}), {types}{weighted}"
        )

    def _choose(self, promised: dict[int, int], types: Collection[int]) -> None:
        for kind in {*types} - promised.keys():
            raise InputError(
                f"the snapshot {self.name} has no matter of PartType{kind}. Choose among the types "
                f"{', '.join(map(str, promised))}."
            )
        self.counts = {n: count for n, count in promised.items() if not types or n in types}
        self.count = sum(self.counts.values())
        for kind in {*(self.counts or [1]), *(block.type for block in self._blocks)}:
            found = sum(b.size for b in self._blocks if b.type == kind and "positions" in b.fields)
            if found != self.counts.get(kind, 0) or not self.count:
                raise InputError(
                    f"the snapshot {self.name} holds the Coordinates of {found} particles of "
                    f"PartType{kind} where its header promises {self.counts.get(kind, 0)}. Restore "
                    f"the missing ones, or {CHOOSE}."
                )

    def _check_masses(self) -> None:
        least, most = (f(b.masses[n] for b in self._blocks) for f, n in ((min, 0), (max, 2)))
        self.has_weights = any("weights" in block.fields for block in self._blocks)
        self.is_weighted = most > least * (1 + 1e-6) or self.has_weights
        for block in self._blocks if self.is_weighted or len(self.counts) > 1 else ():
            if not block.masses[2]:
                raise InputError(
                    f"the snapshot {self.name} has several kinds of particles, but no masses for "
                    f"PartType{block.type}. Add them to its MassTable, or {CHOOSE}."
                )

    def _check_range(self) -> None:
        starts = np.unique(np.linspace(0, max(self.count - SAMPLE_ROWS, 0), SAMPLES).astype(int))
        spans = ((start, min(start + SAMPLE_ROWS, self.count)) for start in starts.tolist())
        x = np.concatenate([self._read("positions", *span) for span in spans])
        name = f"the Coordinates of {self.name}"
        extent = (x.min(0), x.max(0), x.std(0))
        self.header.warnings += range_warnings(name, *extent, self.count, self.box_size)

    def chunks(self, comm: Communicator, *fields: str) -> Iterator[list[np.ndarray]]:
        """This rank's share, as `Matter.chunks` gives it but for the wrapping of positions."""
        share = Slabs(self.count, comm.size, comm.rank)
        for batch in share.batches(CHUNK):
            with comm.together():
                span = share.start + batch.start, share.start + batch.stop
                chunk = [self._read(name, *span) for name in fields]
            yield chunk

    def _read(self, field: str, begin: int, end: int) -> np.ndarray:
        """Masses are in units of their mean, and weights are those times any of δf."""
        if field in ("weights", "masses") and not self.is_weighted:
            return np.ones(end - begin)
        shape = (end - begin, 3) if field in ("positions", "velocities") else (end - begin,)
        rows = np.empty(shape, np.int64 if field == "ids" else float)
        start = 0
        for block in self._blocks:
            first = max(begin, start)
            last = min(end, start + block.size)
            if first < last:
                _fill(rows[first - begin : last - begin], block, field, first - start)
            start += block.size
        if not np.isfinite(rows).all():
            raise InputError(f"the snapshot {self.name} has {field} that are not finite.")
        if field == "weights":
            return rows * self._read("masses", begin, end)
        if field == "masses":
            return rows * (self.header.msun / self.mean_mass)
        return (
            rows * {"positions": self.header.mpc, "velocities": self.header.km_s, "ids": 1}[field]
        )

    def digest(self, comm: Communicator) -> str:
        """A digest of all the particles' values, and the same on any number of ranks."""
        total = 0
        with comm.together():
            for begin in range(comm.rank * CHUNK, self.count, comm.size * CHUNK):
                for field in ("positions", "velocities", "ids"):
                    rows = self._read(field, begin, min(begin + CHUNK, self.count))
                    total += xxhash.xxh3_64_intdigest(rows.data, seed=begin)
        return f"{sum(comm.allgather(total)) % 2**64:016x}"


def _fill(rows: np.ndarray, block: Block, field: str, first: int) -> None:
    if field == "masses" and block.masses[0] == block.masses[2]:
        rows[:] = block.masses[0]
    elif field == "weights" and field not in block.fields:
        rows[:] = 1
    else:
        with opened(block.path) as file:
            # HDF5 converts the numbers, also those that NumPy has no type for.
            values = dataset(file[f"PartType{block.type}"], field)
            values.read_direct(rows, np.s_[first : first + len(rows)])
