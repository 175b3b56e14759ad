"""Keeps what the adjoint pass needs of a run: the place of each kick.

Running time backwards needs no memory, but loses precision and divides by p, which can be 0.
A long run keeps only a state every few steps, and takes those steps again.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..backend import Array
from ..particles.listener import Listener
from ..particles.state import State
from ..simulation import MainLoop
from ..stepping.schedule import Step

SHORT_RUN = 12  # steps that are all kept


def checkpoint_interval(steps: int) -> int:
    """Steps between kept states, for the least memory: a state is as large as two midpoints."""
    return max(SHORT_RUN, math.ceil(math.sqrt(2 * steps)))


def fields_kept(steps: int, until: float = math.inf) -> int:
    """The most vector fields on a tape, at steps up to the number `until`."""
    interval = checkpoint_interval(steps)
    states = -(-steps // interval) - 1
    if states:
        states += 1  # the copy from which steps are taken again
    return int(min(steps, interval, until)) + 2 * states


class Entry(NamedTuple):
    step: Step
    midpoint: Array  # Ψ at its kick
    earlier: Array  # Ψ before the drift that led there
    interval: float  # of that drift, in D

    def spend(self) -> Array:
        """Π before the step, in the midpoint's memory."""
        pi = self.midpoint
        pi -= self.earlier
        pi *= 1 / self.interval
        return pi


class _Midpoints(Listener):
    """Keeps Ψ at the kick of each step."""

    def __init__(self) -> None:
        self.kept: list[Array] = []

    def after_step(self, step: Step, state: State) -> None:
        self.kept.append(state.psi.copy())
        state.team.backend.drift(self.kept[-1], state.pi, -step.half, 1.0)


class Tape:
    """The record of a whole run, which it takes on a new main loop. `final` is the last state."""

    def __init__(self, loop: MainLoop) -> None:
        self._plan = loop.plan
        self._interval = checkpoint_interval(len(loop.plan.steps))
        self._starts: dict[int, State] = {}  # by the steps done; the first needs no keeping
        self._last: list[Array] = []  # the midpoints of the last interval
        for done in range(0, len(loop.plan.steps), self._interval):
            self._last.clear()
            if done:
                self._starts[done] = loop.state.copy()
            self._last = self._midpoints(loop)
        self.final = loop.state

    def backwards(self) -> Iterator[Entry]:
        """Yield the entry of each step, from the last to the first.

        Midpoints are given up on the way, to make room for the early force. So a further pass takes
        the last interval's steps again.
        """
        plan = self._plan
        team = self.final.team
        for done in reversed(range(0, len(plan.steps), self._interval)):
            steps = list(plan.steps[done : done + self._interval])
            start = self._starts.get(done)
            midpoints = self._last
            self._last = []
            if not midpoints:
                loop = MainLoop(plan, team, start and start.copy(), done)
                midpoints = self._midpoints(loop)
                del loop
            while len(midpoints) > 1:
                step = steps.pop()
                yield Entry(step, midpoints.pop(), midpoints[-1], step.half + steps[-1].half)
            yield Entry(steps[0], midpoints.pop(), start.psi if start else 0, steps[0].half)

    def _midpoints(self, loop: MainLoop) -> list[Array]:
        """Take the steps of the next interval, and return Ψ at their kicks."""
        midpoints = _Midpoints()
        loop.listeners.append(midpoints)
        for _ in islice(loop, self._interval):
            pass
        loop.listeners.remove(midpoints)
        return midpoints.kept
