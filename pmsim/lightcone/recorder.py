"""Counts the particles that cross the cone in each step. Each rank counts a range of pixels.

Each step's counts go into a file of their own. A step that is taken again after a restart replaces
its file, so nothing is counted twice, and checkpoints need not know of the cone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..files.arrays import file_header, reading, save_whole, write_arrays
from ..parallel.communicator import Communicator
from ..parallel.route import Route
from ..parallel.sizes import Memory, Sizes
from ..parallel.slabs import Slabs, length
from ..particles.state import State
from ..stepping.schedule import Step
from .cone import Cone
from .crossings import crossings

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
            for found in _sent_to_owners(
                team.comm, pixels, crossings(self.cone, step, before, state)
            ):
                places = (found[:, 0] - shells[0]) * pixels.count + found[:, 1] - pixels.start
                np.add.at(counts.reshape(-1), places, 1)
        with team.timed("io"):
            self._save(team.comm, step, dict(zip(shells, counts, strict=True)))

    def counts_of(self, shell: int, pixels: slice) -> np.ndarray:
        """Over all steps. Any rank may ask alone."""
        counts = np.zeros(length(pixels), np.int64)
        for step in self.cone.spans:
            if shell in self.cone.shells_in(step):
                with reading(self._path(step), "lightcone") as file:
                    counts += file[str(shell)][pixels].astype(np.int64)
        return counts

    def require(self, steps_done: int) -> None:
        """Refuse to go on if the crossings of the steps taken so far are not there."""
        for step in (step for step in self.cone.spans if step <= steps_done):
            if (path := self._path(step)).is_file():
                with reading(path, "lightcone") as file:
                    if file.attrs["made_for"] == self._settings:
                        continue
            raise InputError(
                f"cannot resume with this [lightcone], because step {step} lies in it and is "
                f"already taken, but {self.folder} has no record of it. Restore [lightcone] as it "
                "was, or remove it."
            )

    @property
    def _settings(self) -> str:
        return self.cone.settings.model_dump_json()

    def _path(self, step: int) -> Path:
        return self.folder / f"step_{step:06d}.hdf5"

    def _save(self, comm: Communicator, step: Step, counts: dict[int, np.ndarray]) -> None:
        arrays = {
            str(shell): (mine.astype(np.min_scalar_type(comm.max(mine.max(initial=0)))), "1")
            for shell, mine in counts.items()
        }
        header = file_header("lightcone", **self.cone.plan.cosmology.known, made_for=self._settings)
        comm.on_root(lambda: self.folder.mkdir(exist_ok=True))
        path = self._path(step.number)
        save_whole(comm, path, lambda draft: write_arrays(comm, draft, header, arrays))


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
