"""Follows the tracks through a run, and keeps each step's table in a file."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..cosmology.background import particle_mass
from ..errors import InputError
from ..files.array_files import file_header, reading, write_arrays
from ..files.records import Records
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs
from ..particles.state import State
from ..plan.plan import Plan
from .epoch import Epoch, found_from
from .linking import Linker
from .satellites import Evolution
from .tracks import TRACK, Fate

KIND = "tracks"
KEYS = (  # which shape the tracks
    *(f"halos.{key}" for key in ("linking_length", "correct_masses")),
    *(f"trees.{key}" for key in ("min_members", "merger_time", "least_mass_share")),
)


@dataclass(frozen=True)
class TrackFiles:
    """The tables of a run's tracks after each of its steps, which any number of ranks can read."""

    plan: Plan
    directory: Path

    @property
    def records(self) -> Records:
        made_for = repr([self.plan.config.flat[key] for key in KEYS])
        return Records(self.directory / ".pmsim-trees", KIND, made_for)

    @property
    def particle_mass(self) -> float:
        """In Msun/h."""
        return particle_mass(self.plan.cosmology.background, self.plan.config.box.spacing)

    def save(self, comm: Communicator, step: int, tracks: np.ndarray) -> None:
        header = file_header(KIND, made_for=self.records.made_for)
        arrays = {"tracks": (tracks, "various")}
        self.records.save(comm, step, lambda path: write_arrays(comm, path, header, arrays))

    def read(self, comm: Communicator, step: int) -> np.ndarray:
        """This rank's even share of the table after so many steps."""
        if not step:
            return np.zeros(0, TRACK)
        with comm.together(), reading(self.records.path(step), KIND) as file:
            return file["tracks"][Slabs(len(file["tracks"]), comm.size, comm.rank).local]

    def listed(self, comm: Communicator, step: int) -> np.ndarray:
        """This rank's share of the tracks that a file of subhalos has after so many steps."""
        tracks = self.read(comm, step)
        return tracks.compress(self.is_listed(tracks))

    def is_listed(self, tracks: np.ndarray) -> np.ndarray:
        is_large = tracks["peak_members"] >= self.plan.config.trees.min_members
        return is_large & (tracks["fate"] == Fate.ALIVE)

    def missing(self, steps_done: int) -> Iterator[int]:
        """The steps so far that have left no table for the present settings."""
        return (step for step in range(1, steps_done + 1) if not self.records.has(step))

    def require(self, steps_done: int) -> None:
        for step in self.missing(steps_done):
            raise InputError(
                f"cannot resume with these trees, because step {step} is already taken, and "
                f"{self.records.folder} has no halos of it for the present [halos] and [trees]. "
                "Restore those as they were, set output.trees = false, or start a new run."
            )


class Tracker:
    """Takes the tracks through the steps of one job."""

    def __init__(self, files: TrackFiles, step: int, state: State) -> None:
        """Take up the tracks before the step of this number. `state` is at its start."""
        self._files = files
        self._plan = files.plan
        with state.team.timed("trees"):
            self._tracks = files.read(state.team.comm, step - 1)
            if step > 1:
                self._was_in_a_halo = self._epoch(state).numbers >= 0
            else:  # even a snapshot's halos have no tracks yet from which others could split
                self._was_in_a_halo = state.team.backend.xp.zeros(state.psi[0].size, bool)

    def follow(self, step: int, state: State) -> None:
        """Find the halos after the step of this number, link them to the tracks, and save those."""
        config = self._plan.config
        a_before = self._plan.steps[step - 2].a if step > 1 else self._plan.start.a
        with state.team.timed("trees"):
            epoch = self._epoch(state)
            linker = Linker(
                epoch,
                Evolution(config.trees, state.background, a_before, state.a),
                number=step,
                a_before=a_before,
                was_in_a_halo=self._was_in_a_halo,
                unseen_mass=state.particle_mass * found_from(config) / 4,
            )
            self._tracks = linker.advance(self._tracks)
            self._was_in_a_halo = epoch.numbers >= 0
            if step in self._plan.outputs:
                self._tracks["was_listed"] |= self._files.is_listed(self._tracks)
        with state.team.timed("io"):
            self._files.save(state.team.comm, step, self._tracks)

    def _epoch(self, state: State) -> Epoch:
        """The finder takes the memory of the force's meshes, and gives it back."""
        state.team.backend.release()
        epoch = Epoch(state, self._plan.config)
        state.team.backend.release()
        return epoch
