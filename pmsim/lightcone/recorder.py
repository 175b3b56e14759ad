"""Counts the particles that cross the cone in each step. Each rank counts a range of pixels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..backend import Array
from ..files.arrays import file_header, reading, write_arrays
from ..parallel.communicator import Communicator
from ..parallel.route import Route
from ..parallel.sizes import Memory, Sizes
from ..parallel.slabs import Slabs, length
from ..particles.state import State
from ..stepping.schedule import Step
from .cone import Cone
from .crossings import Crossings, crossings
from .records import Records

ROUND = 1 << 18  # crossings that a rank sends at a time
ROUND_BYTES = 64  # for each of them


@dataclass(frozen=True)
class Recorder:
    cone: Cone
    folder: Path

    @staticmethod
    def memory(cone: Cone, sizes: Sizes) -> Memory:
        """This rank's pixels of the shells that one step crosses."""
        shells = max(len(cone.shells_in(step)) for step in cone.spans)
        return Memory(8 * (shells + 1) * cone.pixels / sizes.ranks + ROUND_BYTES * ROUND)

    def record(self, step: Step, before: Array, state: State) -> None:
        """`before` is Ψ at the step's start, and `state` is at its end."""
        team, shells = state.team, self.cone.shells_in(step.number)
        pixels = team.slabs(self.cone.pixels)
        counts = np.zeros((len(shells), pixels.count), np.int64)
        with team.timed("lightcone"):
            pieces = crossings(self.cone, step, before, state, _in_pixels(self.cone))
            for found in _sent_to_owners(team.comm, pixels, pieces):
                places = (found[:, 0] - shells[0]) * pixels.count + found[:, 1] - pixels.start
                np.add.at(counts.reshape(-1), places, 1)
        with team.timed("io"):
            self._save(team.comm, step, dict(zip(shells, counts, strict=True)))

    def counts_of(self, shell: int, pixels: slice) -> np.ndarray:
        """Over all steps. Any rank may ask alone."""
        counts = np.zeros(length(pixels), np.int64)
        for step in self.cone.spans:
            if shell in self.cone.shells_in(step):
                with reading(self.records.path(step), "lightcone") as file:
                    counts += file[str(shell)][pixels].astype(np.int64)
        return counts

    @property
    def records(self) -> Records:
        settings = self.cone.settings
        keys = {
            "z_max",
            "nside",
            "observer",
            "redshift_edges" if settings.redshift_edges else "shells",
        }
        return Records(self.folder, "lightcone", settings.model_dump_json(include=keys))

    def _save(self, comm: Communicator, step: Step, counts: dict[int, np.ndarray]) -> None:
        arrays = {
            str(shell): (mine.astype(np.min_scalar_type(comm.max(mine.max(initial=0)))), "1")
            for shell, mine in counts.items()
        }
        known, records = self.cone.plan.cosmology.known, self.records
        header = file_header("lightcone", **known, made_for=records.made_for)
        records.save(comm, step.number, lambda draft: write_arrays(comm, draft, header, arrays))


def _in_pixels(cone: Cone) -> Callable[[Crossings], np.ndarray]:
    """Gives the shell and the pixel of each, (n, 2)."""
    from ducc0.healpix import Healpix_Base

    pixel_of = Healpix_Base(cone.settings.nside, "RING").vec2pix
    return lambda found: np.stack([cone.shell_of(found.distances), pixel_of(found.places)], axis=1)


def _sent_to_owners(
    comm: Communicator, pixels: Slabs, pieces: Iterator[np.ndarray]
) -> Iterator[np.ndarray]:
    """All ranks' crossings in this rank's pixels, in rounds of bounded size."""
    if comm.size == 1:
        yield from pieces
        return
    while True:
        found = [np.zeros((0, 2), np.int64)]
        while sum(map(len, found)) < ROUND and (piece := next(pieces, None)) is not None:
            found.append(piece)
        if not comm.any(len(found) > 1):
            return
        rows = np.concatenate(found)
        yield from Route(comm, pixels.owner_of(rows[:, 1])).send_in_parts(rows, ROUND)
