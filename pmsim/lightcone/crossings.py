"""Finds where this rank's particles cross the cone during one step. That is done on the host."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array
from ..particles.listener import Listener
from ..particles.state import State
from ..stepping.schedule import Step
from .cone import Cone
from .footprint import healpix

AT_A_TIME = 1 << 15  # crossings that a thread finds before it hands them on


class Crossings(NamedTuple):
    """A piece of n crossings. Its arrays are valid only until the next piece is asked for."""

    places: np.ndarray  # (n, 3): from the observer, in Mpc/h
    distances: np.ndarray
    lags: np.ndarray  # (D at the step's end − D)/ΔD
    rates: np.ndarray  # (n, 3): of the places, by the lag
    particles: np.ndarray  # their numbers among this rank's

    @classmethod
    def of(cls, rows: np.ndarray, first: int) -> "Crossings":
        particles = first + rows[:, 8].astype(np.int64)
        return cls(rows[:, :3], rows[:, 3], rows[:, 4], rows[:, 5:8], particles)

    @classmethod
    def none(cls) -> "Crossings":
        return cls.of(np.zeros((0, 9)), 0)


def crossings(
    cone: Cone,
    step: Step,
    before: Array,
    state: State,
    digest: Callable[[Crossings], Any] = lambda found: found,
) -> Iterator[Any]:
    """Find the crossings in pieces, and yield the `digest` that a thread makes of each.

    `before` is Ψ at the step's start. Some may lie outside the footprint, or in front of z_min.
    """
    from ..backend.cpu.crossings import COLUMNS, GROUP, Paths, Span, crossings_kernel

    backend = state.team.backend
    host = state.team.on_host().backend
    start = cone.spans[step.number][0]
    far, near = map(cone.background.distance, cone.spans[step.number])
    margin = 0.0
    clearances = np.zeros((0, 0))
    if cone.footprint:  # a pixel at its edge reaches beyond it
        margin = healpix(cone.settings.nside).max_pixrad()
        clearances = cone.footprint.clearances - margin
    span = Span(far, near, cone.lags(step, start), interval=2 * step.half, clearances=clearances)
    kernel = crossings_kernel(backend.real)

    def search(fields: list[np.ndarray], first: int, rows: slice) -> Iterator[Any]:
        paths = Paths(*(np.ascontiguousarray(field[:, rows]) for field in fields))
        moved = 2 * max(abs(f).max() for f in paths[1:3]) + span.interval * abs(paths.pi).max()
        low = paths.sites.min(axis=1) - moved
        high = paths.sites.max(axis=1) + moved
        shifts = cone.shifts(max(near, cone.edges[0]), far, low, high, margin=margin)
        cursor = np.zeros(2, np.int64)
        work = np.empty((12, GROUP))
        room = np.empty((AT_A_TIME, COLUMNS))
        while len(shifts) and cursor[0] < paths.sites.shape[1]:
            count = kernel(paths, shifts, span, cursor, work, room)
            if count:
                yield digest(Crossings.of(room[:count], first + rows.start))

    def advance(part: slice) -> Any:
        return next(searches[part.start], None)

    for planes in (batch for batch in state.lattice.batches() if batch.stop > batch.start):
        fields = [np.moveaxis(state.lattice.sites(planes), -1, 0)]
        fields += [backend.to_host(field[:, planes]) for field in (before, state.psi, state.pi)]
        fields = [field.reshape(3, -1) for field in fields]
        first = planes.start * state.lattice.side**2
        searches = host.for_parts(
            partial(search, fields, first), fields[0].shape[1]
        )  # one a thread
        while True:
            found = [piece for piece in host.for_parts(advance, len(searches)) if piece is not None]
            if not found:
                break
            yield from found


class ConeListener(Listener):
    """Calls record(step, Ψ at its start, the state at its end) for each step in the cone."""

    def __init__(self, cone: Cone, record: Callable[[Step, Array, State], None]) -> None:
        self._cone = cone
        self._record = record
        self._before: Array = None

    def before_step(self, step: Step, state: State) -> None:
        if step.number in self._cone.spans:
            self._before = state.psi.copy()

    def after_step(self, step: Step, state: State) -> None:
        if step.number in self._cone.spans:
            self._record(step, self._before, state)
            self._before = None
