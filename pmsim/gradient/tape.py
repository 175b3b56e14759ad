"""Keeps what the adjoint pass needs of a run: the place of each kick.

Running time backwards needs no memory, but loses precision and divides by p, which can be 0.
A long run keeps only a state every few steps, and takes those steps again.
"""

import math
from collections.abc import Iterator
from itertools import islice

from ..backend import Array
from ..parallel.team import Team
from ..particles.state import State
from ..plan.plan import Plan
from ..simulation import MainLoop
from ..stepping.schedule import Step

SHORT_RUN = 12  # steps that are all kept


def checkpoint_interval(steps: int) -> int:
    """Steps between kept states, for the least memory: a state is as large as two midpoints."""
    return max(SHORT_RUN, math.ceil(math.sqrt(2 * steps)))


def fields_kept(steps: int) -> int:
    """The most vector fields on a tape, also during the adjoint pass."""
    intervals = -(-steps // checkpoint_interval(steps))
    return steps if intervals == 1 else 2 * (intervals + checkpoint_interval(steps))


class Tape:
    """Runs the plan to its end, `final`."""

    def __init__(self, plan: Plan, team: Team) -> None:
        self._plan, self._interval = plan, checkpoint_interval(len(plan.steps))
        self._starts: dict[int, State] = {}  # by the steps done; the first needs no keeping
        loop = MainLoop(plan, team)
        for done in range(0, len(plan.steps), self._interval):
            self._last: list[Array] = []
            if done:
                self._starts[done] = loop.state.copy()
            self._last = self._midpoints(loop)
        self.final = loop.state

    def backwards(self) -> Iterator[tuple[Step, Array, Array]]:
        """Each step from the last on, with Ψ at its kick and Π before it."""
        plan, team = self._plan, self.final.team
        for done in reversed(range(0, len(plan.steps), self._interval)):
            steps, start = list(plan.steps[done : done + self._interval]), self._starts.get(done)
            if steps[-1] is plan.steps[-1]:
                midpoints = list(self._last)
            else:
                midpoints = self._midpoints(MainLoop(plan, team, start and start.copy(), done))
            while len(midpoints) > 1:
                step, midpoint = steps.pop(), midpoints.pop()
                pi = midpoint - midpoints[-1]
                pi *= 1 / (step.half + steps[-1].half)
                yield step, midpoint, pi
            yield steps[0], midpoints[0], start.pi if start else midpoints[0] * (1 / steps[0].half)

    def _midpoints(self, loop: MainLoop) -> list[Array]:
        """Of the steps in the next interval."""
        state, midpoints = loop.state, []
        for step in islice(loop, self._interval):
            midpoints.append(state.psi.copy())
            state.team.backend.drift(midpoints[-1], state.pi, -step.half, 1.0)
        return midpoints
