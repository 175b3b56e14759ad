"""Counts the particles that cross the cone in each step. Each rank counts a range of pixels."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..backend import Array, Backend
from ..backend.batches import IMAGES_AT_A_TIME
from ..files.array_files import file_header, reading, write_arrays
from ..files.records import Records
from ..mesh.sizes import Memory, Sizes
from ..parallel.route import Route
from ..parallel.slabs import Slabs, length
from ..parallel.team import Team
from ..particles.state import State
from ..stepping.schedule import Step
from .cone import Cone
from .crossings import Crossings, crossings

ROUND = 1 << 18  # crossings that a rank sends at a time
ROUND_BYTES = 64  # for each of them
IMAGE_BYTES = 220  # on a GPU: two pieces of crossings, and the work of finding their pixels


@dataclass(frozen=True)
class Recorder:
    cone: Cone
    folder: Path

    @staticmethod
    def memory(cone: Cone, sizes: Sizes) -> Memory:
        """The memory for this rank's pixels of the shells that one step crosses."""
        shells = max(len(cone.shells_in(step)) for step in cone.spans)
        counts = sizes.on_device(8 * (shells + 1) * cone.pixels / sizes.ranks)
        if sizes.device == "gpu":
            counts += Memory(8 * cone.pixels / sizes.ranks, IMAGE_BYTES * IMAGES_AT_A_TIME)
            return counts + Memory(ROUND_BYTES * IMAGES_AT_A_TIME if sizes.ranks > 1 else 0)
        return counts + Memory(ROUND_BYTES * ROUND)

    def record(self, step: Step, before: Array, state: State) -> None:
        """Count a step's crossings, and save them.

        `before` is Ψ at the step's start, and `state` is at its end.
        """
        team = state.team
        backend = team.backend
        shells = self.cone.shells_in(step.number)
        pixels = team.slabs(self.cone.pixels)
        counts = backend.xp.zeros((len(shells), pixels.count), np.int64)
        with team.timed("lightcone"):
            pieces = crossings(self.cone, step, before, state, _in_pixels(self.cone, backend))
            for shell, place in _sent_to_owners(team, pixels, pieces):
                index = (shell - shells[0]) * pixels.count + place - pixels.start
                backend.count_at(counts.reshape(-1), index)
        with team.timed("io"):
            self._save(team, step, dict(zip(shells, counts, strict=True)))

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

    def _save(self, team: Team, step: Step, counts: dict[int, Array]) -> None:
        comm = team.comm
        arrays = {}
        for shell, mine in counts.items():
            most = comm.max(int(mine.max()) if mine.size else 0)
            arrays[str(shell)] = team.backend.to_host(mine.astype(np.min_scalar_type(most))), "1"
        known = self.cone.plan.cosmology.known
        records = self.records
        header = file_header("lightcone", **known, made_for=records.made_for)
        records.save(comm, step.number, lambda path: write_arrays(comm, path, header, arrays))


def _in_pixels(cone: Cone, backend: Backend) -> Callable[[Crossings], list[Array]]:
    """A function that gives the shells and the places in the map of the crossings that count."""
    inner_edges = backend.from_host(cone.edges[1:-1], np.float64)
    places_of = cone.seen.finder_on(backend)

    def locate(found: Crossings) -> list[Array]:
        shells = backend.xp.searchsorted(inner_edges, found.distances, "right")
        places = backend.sky_pixels(cone.settings.nside, found.places)
        if cone.footprint:
            places = places_of(places)
        if not (cone.footprint or cone.settings.z_min):
            return [shells, places]
        counts = (places >= 0) & (found.distances >= cone.edges[0] * (1 - 1e-12))
        return [shells[counts], places[counts]]

    return locate


def _sent_to_owners(team: Team, pixels: Slabs, pieces: Iterator[list[Array]]) -> Iterator[Array]:
    """Yield all ranks' crossings in this rank's pixels, in rounds of bounded size."""
    comm = team.comm
    if comm.size == 1:
        yield from pieces
        return
    while True:
        found = [np.zeros((0, 2), np.int64)]
        for piece in pieces:
            found.append(np.column_stack(list(map(team.backend.to_host, piece))))
            if sum(map(len, found)) >= ROUND:
                break
        if not comm.any(len(found) > 1):
            return
        rows = np.concatenate(found)
        for arrived in Route(comm, pixels.owner_of(rows[:, 1])).send_in_parts(rows, ROUND):
            yield team.backend.from_host(arrived.T, np.int64)
