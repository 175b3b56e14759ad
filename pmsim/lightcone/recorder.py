"""Counts the particles that cross the cone in each step. Each rank counts a range of pixels."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..backend import Array
from ..files.array_files import file_header, reading, write_arrays
from ..mesh.sizes import Memory, Sizes
from ..parallel.communicator import Communicator
from ..parallel.route import Route
from ..parallel.slabs import Slabs, length
from ..particles.state import State
from ..stepping.schedule import Step
from .cone import Cone
from .crossings import Crossings, crossings
from .footprint import healpix
from .records import Records

ROUND = 1 << 18  # crossings that a rank sends at a time
ROUND_BYTES = 64  # for each of them


@dataclass(frozen=True)
class Recorder:
    cone: Cone
    folder: Path

    @staticmethod
    def memory(cone: Cone, sizes: Sizes) -> Memory:
        """The memory for this rank's pixels of the shells that one step crosses."""
        shells = max(len(cone.shells_in(step)) for step in cone.spans)
        return Memory(8 * (shells + 1) * cone.pixels / sizes.ranks + ROUND_BYTES * ROUND)

    def record(self, step: Step, before: Array, state: State) -> None:
        """Count a step's crossings, and save them.

        `before` is Ψ at the step's start, and `state` is at its end.
        """
        team = state.team
        shells = self.cone.shells_in(step.number)
        pixels = team.slabs(self.cone.pixels)
        counts = np.zeros((len(shells), pixels.count), np.int64)
        with team.timed("lightcone"):
            pieces = crossings(self.cone, step, before, state, digest=_in_pixels(self.cone))
            for found in _sent_to_owners(team.comm, pixels, pieces):
                places = (found[:, 0] - shells[0]) * pixels.count + found[:, 1] - pixels.start
                np.add.at(counts.reshape(-1), places, 1)
        with team.timed("io"):
            self._save(team.comm, step, dict(zip(shells, counts, strict=True)))

    def counts_of(self, shell: int, pixels: slice) -> np.ndarray:
        """The counts in some pixels of a shell, over all steps. Any rank may ask alone."""
        counts = np.zeros(length(pixels), np.int64)
        for step in self.cone.spans:
            if shell in self.cone.shells_in(step):
                with reading(self.records.path(step), "lightcone") as file:
                    counts += file[str(shell)][pixels].astype(np.int64)
        return counts

    @property
    def records(self) -> Records:
        """The files that hold each step's counts."""
        settings = self.cone.settings
        shells = "redshift_edges" if settings.redshift_edges else "shells"
        made_for = settings.model_dump_json(include={"z_max", "nside", "observer", shells})
        if self.cone.facts:
            made_for += json.dumps(self.cone.facts)
        return Records(self.folder, "lightcone", made_for)

    def _save(self, comm: Communicator, step: Step, counts: dict[int, np.ndarray]) -> None:
        arrays = {
            str(shell): (mine.astype(np.min_scalar_type(comm.max(mine.max(initial=0)))), "1")
            for shell, mine in counts.items()
        }
        known = self.cone.plan.cosmology.known
        records = self.records
        header = file_header("lightcone", **known, made_for=records.made_for)
        records.save(comm, step.number, lambda draft: write_arrays(comm, draft, header, arrays))


def _in_pixels(cone: Cone) -> Callable[[Crossings], np.ndarray]:
    """A function that gives the shell and the place in the map of each crossing that counts."""
    pixel_of = healpix(cone.settings.nside).vec2pix
    seen = cone.seen

    def locate(found: Crossings) -> np.ndarray:
        places = pixel_of(found.places)
        if cone.footprint:
            places = seen.places_of(places)
        rows = np.stack([cone.shell_of(found.distances), places], axis=1)
        if cone.footprint or cone.settings.z_min:
            return rows[(places >= 0) & (found.distances >= cone.edges[0] * (1 - 1e-12))]
        return rows

    return locate


def _sent_to_owners(
    comm: Communicator, pixels: Slabs, pieces: Iterator[np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield all ranks' crossings in this rank's pixels, in rounds of bounded size."""
    if comm.size == 1:
        yield from pieces
        return
    while True:
        found = [np.zeros((0, 2), np.int64)]
        for piece in pieces:
            found.append(piece)
            if sum(map(len, found)) >= ROUND:
                break
        if not comm.any(len(found) > 1):
            return
        rows = np.concatenate(found)
        yield from Route(comm, pixels.owner_of(rows[:, 1])).send_in_parts(rows, ROUND)
