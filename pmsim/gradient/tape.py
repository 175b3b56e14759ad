"""Keeps what the way back needs of a run: the place of each kick.

Running time backwards needs no memory, but loses precision and divides by p, which can be 0.
A long run keeps only a state every few steps, and takes those steps again.
"""

import math
from collections.abc import Iterator
from itertools import islice

from ..backend import Array
from ..simulation import Simulation
from ..state import State
from ..stepping.schedule import Step

SHORT_RUN = 12  # steps that are all kept


def stretch(steps: int) -> int:
    """Steps between kept states, for the least memory: a state weighs two midpoints."""
    return max(SHORT_RUN, math.ceil(math.sqrt(2 * steps)))


def fields_kept(steps: int) -> int:
    """The most vector fields on a tape, also while it is being rewound."""
    stretches = -(-steps // stretch(steps))
    return steps if stretches == 1 else 2 * (stretches + stretch(steps))


class Tape:
    """Runs the simulation to its end, `final`."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._stretch = simulation, stretch(len(simulation.schedule))
        self._starts: dict[int, State] = {}  # by the steps done; the first needs no keeping
        for done in range(0, len(simulation.schedule), self._stretch):
            self._last: list[Array] = []
            if done:
                self._starts[done] = simulation.state.copy()
            self._last = self._midpoints()
        self.final = simulation.run()

    def backwards(self) -> Iterator[tuple[Step, Array, Array]]:
        """Each step from the last on, with Ψ at its kick and Π before it."""
        simulation = self._simulation
        for done in reversed(range(0, len(simulation.schedule), self._stretch)):
            steps, start = simulation.schedule[done : done + self._stretch], self._starts.get(done)
            if steps[-1] is simulation.schedule[-1]:
                midpoints = list(self._last)
            else:
                simulation.restore(start and start.copy(), done)
                midpoints = self._midpoints()
            while len(midpoints) > 1:
                step, midpoint = steps.pop(), midpoints.pop()
                pi = midpoint - midpoints[-1]
                pi *= 1 / (step.half + steps[-1].half)
                yield step, midpoint, pi
            yield steps[0], midpoints[0], start.pi if start else midpoints[0] * (1 / steps[0].half)

    def _midpoints(self) -> list[Array]:
        """Of the next stretch of steps."""
        state, midpoints = self._simulation.state, []
        for step in islice(self._simulation, self._stretch):
            midpoints.append(state.psi.copy())
            state.team.backend.drift(midpoints[-1], state.pi, -step.half, 1.0)
        return midpoints
