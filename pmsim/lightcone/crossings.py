"""Finds where this rank's particles cross the cone during one step."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array
from ..backend.operands import CROSSING_COLUMNS, Paths, Span
from ..particles.listener import Listener
from ..particles.state import State
from ..stepping.schedule import Step
from .cone import Cone
from .footprint import healpix


class Crossings(NamedTuple):
    """A piece of n crossings. Its arrays are valid only until the next piece is asked for."""

    places: Array  # (n, 3): from the observer, in Mpc/h
    distances: Array
    lags: Array  # (D at the step's end − D)/ΔD
    rates: Array  # (n, 3): of the places, by the lag
    particles: Array  # their numbers among this rank's

    @classmethod
    def of(cls, rows: Array) -> "Crossings":
        return cls(rows[:, :3], rows[:, 3], rows[:, 4], rows[:, 5:8], rows[:, 8].astype(np.int64))

    @classmethod
    def none(cls) -> "Crossings":
        return cls.of(np.zeros((0, CROSSING_COLUMNS)))


def crossings(
    cone: Cone, step: Step, before: Array, state: State, digest: Callable[[Crossings], Any]
) -> Iterator[Any]:
    """Find the crossings in pieces of the back end's arrays, and yield the `digest` of each.

    `before` is Ψ at the step's start. Some may lie outside the footprint, or in front of z_min.
    """
    start = cone.spans[step.number][0]
    far, near = map(cone.background.distance, cone.spans[step.number])
    margin = 0.0
    clearances = np.zeros((0, 0))
    if cone.footprint:  # a pixel at its edge reaches beyond it
        margin = healpix(cone.settings.nside).max_pixrad()
        clearances = cone.footprint.clearances - margin
    span = Span(far, near, cone.lags(step, start), interval=2 * step.half, clearances=clearances)
    sites = np.arange(state.lattice.side) * state.lattice.spacing
    paths = Paths(sites[state.local_planes], sites, before, state.psi, state.pi)
    shifts_for = partial(cone.shifts, max(near, cone.edges[0]), far, margin=margin)
    return state.team.backend.cross_cone(
        paths, span, shifts_for, lambda rows: digest(Crossings.of(rows))
    )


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
