"""Finds where this rank's particles cross the cone during one step. That is done on the host."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array
from ..particles.state import State
from ..stepping.schedule import Step
from .cone import Cone

AT_A_TIME = 1 << 15  # crossings that a thread finds before it hands them on


class Crossings(NamedTuple):
    """n of them. They are valid only until the next are asked for."""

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
    """In pieces, of which threads make a `digest`. `before` is Ψ at the step's start."""
    from ..backend.cpu.crossings import COLUMNS, GROUP, Paths, Span, crossings_kernel

    backend, host = state.team.backend, state.team.on_host().backend
    start = cone.spans[step.number][0]
    far, near = map(cone.background.distance, cone.spans[step.number])
    span = Span(far, near, cone.lags(step, start), 2 * step.half)
    kernel = crossings_kernel(backend.real)

    def search(fields: list[np.ndarray], first: int, rows: slice) -> Iterator[Any]:
        paths = Paths(*(np.ascontiguousarray(field[:, rows]) for field in fields))
        moved = 2 * max(abs(f).max() for f in paths[1:3]) + span.interval * abs(paths.pi).max()
        low, high = paths.sites.min(axis=1) - moved, paths.sites.max(axis=1) + moved
        shifts, cursor = cone.shifts(near, far, low, high), np.zeros(2, np.int64)
        work, room = np.empty((12, GROUP)), np.empty((AT_A_TIME, COLUMNS))
        while len(shifts) and cursor[0] < paths.sites.shape[1]:
            if len(found := room[: kernel(paths, shifts, span, cursor, work, room)]):
                yield digest(Crossings.of(found, first + rows.start))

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
        while found := [f for f in host.for_parts(advance, len(searches)) if f is not None]:
            yield from found
