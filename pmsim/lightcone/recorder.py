"""Listens to the main loop, and counts the particles that cross the cone in each step.

Each step's counts go into a file of their own. A step that is taken again after a restart replaces
its file, so nothing is counted twice, and checkpoints need not know of the cone.
"""

import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..backend import Array
from ..config.schema import Config
from ..errors import InputError
from ..io.arrays import file_header, reading, save_whole, write_arrays
from ..parallel.sizes import Memory, Sizes
from ..parallel.team import Team
from ..state import State
from ..stepping.schedule import Step
from .cone import Cone

AT_A_TIME = 1 << 16  # crossings that a thread finds before it counts them
LONGEST_STEP = 3  # in mean lengths within the cone, for the prediction of memory


class Recorder:
    def __init__(
        self, config: Config, team: Team, steps: list[Step], done: int, folder: Path
    ) -> None:
        self.config, self.team, self.cone, self._folder = config, team, Cone(config), folder
        self._spans, self._done = self.cone.crossing(steps), done

    @staticmethod
    def memory(config: Config, sizes: Sizes) -> Memory:
        """Ψ at a step's start, and the shells that the step crosses."""
        cone, shells = Cone(config), config.lightcone.shells
        steps = config.time.steps * (1 - cone.first_a)
        held = min(LONGEST_STEP * shells / steps + 2, shells)
        return sizes.on_device(3 * sizes.field) + Memory(8 * cone.pixels * (held + 5))

    def following(self, steps: Iterable[Step], state: State) -> Iterator[Step]:
        """Pass on the steps that change the state, each once its crossings are recorded."""
        before = self._copy_if_needed(state)
        for step in steps:
            if step.number in self._spans:
                with self.team.timed("lightcone"):
                    shells, counts = self._count(step, before, state)
                with self.team.timed("io"):
                    self._save(step, shells, counts)
                del counts
            self._done, before = step.number, None
            yield step
            before = self._copy_if_needed(state)

    def counts_of(self, shell: int) -> np.ndarray:
        """Over all steps. Any rank may ask alone."""
        counts = np.zeros(self.cone.pixels, np.int64)
        for number, (start, end) in self._spans.items():
            if shell in self._shells(start, end):
                with reading(_path(self._folder, number), "lightcone") as file:
                    counts += file[str(shell)][...].astype(np.int64)
        return counts

    def _copy_if_needed(self, state: State) -> Array:
        return state.psi.copy() if self._done + 1 in self._spans else None

    def _shells(self, start: float, end: float) -> range:
        return self.cone.shells_between(*map(self.cone.background.distance, (end, start)))

    def _count(self, step: Step, before: Array, state: State) -> tuple[range, np.ndarray]:
        """This rank's crossings, as (shells, pixels). They are found on the host."""
        from ducc0.healpix import Healpix_Base

        from ..backend.cpu.crossings import GROUP, Paths, Span, crossings_kernel

        cone, backend, (start, end) = self.cone, self.team.backend, self._spans[step.number]
        far, near = map(cone.background.distance, (start, end))
        span, shells = (
            Span(far, near, cone.lags(step, start), 2 * step.half),
            self._shells(start, end),
        )
        counts, lock = np.zeros((len(shells), cone.pixels), np.int64), threading.Lock()
        sphere, kernel = Healpix_Base(cone.settings.nside, "RING"), crossings_kernel(backend.real)
        batches = [planes for planes in state.lattice.batches() if planes.stop > planes.start]

        def count(planes: slice) -> None:
            fields = (backend.to_host(f[:, planes]) for f in (before, state.psi, state.pi))
            sites = np.moveaxis(state.lattice.sites(planes), -1, 0)
            paths = Paths(*(np.ascontiguousarray(f).reshape(3, -1) for f in (sites, *fields)))
            moved = 2 * max(abs(f).max() for f in paths[1:3]) + span.interval * abs(paths.pi).max()
            shifts = cone.shifts(near, far, paths.sites[:, 0] - moved, paths.sites[:, -1] + moved)
            cursor, work, room = (
                np.zeros(2, np.int64),
                np.empty((12, GROUP)),
                np.empty((AT_A_TIME, 4)),
            )
            while len(shifts) and cursor[0] < paths.sites.shape[1]:
                found = room[: kernel(paths, shifts, span, cursor, work, room)]
                if not len(found):
                    continue
                shell = (found[:, 3] * (cone.settings.shells / cone.depth)).astype(np.int64)
                place = (np.minimum(shell, shells[-1]) - shells[0]) * cone.pixels
                place += sphere.vec2pix(found[:, :3])
                with lock:
                    np.add.at(counts.reshape(-1), place, 1)

        backend.for_parts(lambda part: list(map(count, batches[part])), len(batches))
        return shells, counts

    def _save(self, step: Step, shells: range, counts: np.ndarray) -> None:
        comm, arrays = self.team.comm, {}
        for shell, mine in zip(shells, counts, strict=True):
            total = comm.sum(mine)
            rows = total.astype(np.min_scalar_type(total.max()))[: None if comm.is_root else 0]
            arrays[str(shell)] = rows, "1"
        header = file_header("lightcone", self.config.cosmology, made_for=_settings(self.config))
        comm.on_root(lambda: self._folder.mkdir(exist_ok=True))
        path = _path(self._folder, step.number)
        save_whole(comm, path, lambda draft: write_arrays(comm, draft, header, arrays))


def require_recorded(config: Config, taken: list[Step], folder: Path) -> None:
    """Refuse to go on if the crossings of the steps taken so far are not there."""
    for number in Cone(config).crossing(taken):
        if (path := _path(folder, number)).is_file():
            with reading(path, "lightcone") as file:
                if file.attrs["made_for"] == _settings(config):
                    continue
        raise InputError(
            f"cannot resume with this [lightcone], because step {number} lies in it and is already "
            f"taken, but {folder} has no record of it. Restore [lightcone] as it was, or remove it."
        )


def _path(folder: Path, number: int) -> Path:
    return folder / f"step_{number:06d}.hdf5"


def _settings(config: Config) -> str:
    return config.lightcone.model_dump_json()
