"""When each step ends, and which force it uses."""

import heapq
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..cosmology.background import Background
from .integrators import INTEGRATORS

CLOSE = 0.05  # in ln a: an output so near the early stage's end may as well be that end


class Step(NamedTuple):
    """One drift-kick-drift step of a `Simulation`.

    Attributes
    ----------
    number : int
        The step's number, counted from 1.
    redshift, a : float
        The redshift and the scale factor at the step's end.
    stage : {"early", "late"}
        Which of the run's two forces the step uses.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> simulation = pmsim.Simulation(config)
    >>> last = simulation.schedule[-1]
    >>> print(last.redshift, last.stage)
    0.0 late
    """

    number: int
    a: float
    D_start: float  # the growth factor, which serves as the time
    D_end: float
    p: float  # the integrator's factor in Π = p·Π + kick·A
    stage: str

    @property
    def redshift(self) -> float:
        """The redshift at the step's end."""
        return 1 / self.a - 1

    @property
    def D_middle(self) -> float:
        """The growth factor Dm half-way through the step, where the mesh kicks."""
        return (self.D_start + self.D_end) / 2

    @property
    def half(self) -> float:
        """Half of the step's length in the growth factor: ΔD/2."""
        return (self.D_end - self.D_start) / 2

    @property
    def kick(self) -> float:
        """The factor of the acceleration in Π = p·Π + kick·A."""
        return (1 - self.p) / self.D_middle


def step_ends(
    background: Background, start: float, stops: Sequence[float], steps: int, spacing: str
) -> list[float]:
    """The scale factors that end `steps` steps from `start`, among them all (ascending) `stops`.

    Each stop replaces the nearest end of an even schedule. Steps between two stops are even.
    """
    clock, scale_factor = {
        "growth": (lambda a: background.growth(a).D, background.scale_factor),
        "a": (float, float),
        "log-a": (math.log, math.exp),
    }[spacing]
    times = [clock(a) for a in (start, *stops)]
    ends: list[float] = []
    for n, (stop, (before, time)) in enumerate(zip(stops, pairwise(times), strict=True)):
        nearest = round(steps * (time - times[0]) / (times[-1] - times[0]))
        count = min(max(nearest, len(ends) + 1), steps - (len(stops) - 1 - n)) - len(ends)
        ends += [*map(scale_factor, np.linspace(before, time, count + 1)[1:-1]), stop]
    return ends


def equal_steps(start: float, first: float, stops: Sequence[float], steps: int) -> list[float]:
    """The ends of steps that are as equal in a as the (ascending) `stops` allow.

    Each further step goes where the steps are longest, but none goes before the time `first`.
    """
    spans = list(pairwise([start, *stops]))
    counts = [1] * len(spans)
    longest = [(before - after, n) for n, (before, after) in enumerate(spans) if after > first]
    longest = longest or [(0.0, len(spans) - 1)]
    heapq.heapify(longest)
    for _ in range(steps - len(spans)):
        n = longest[0][1]
        counts[n] += 1
        heapq.heapreplace(longest, ((spans[n][0] - spans[n][1]) / counts[n], n))
    ends = []
    for (before, after), count in zip(spans, counts, strict=True):
        ends += [*np.linspace(before, after, count + 1)[1:-1].tolist(), after]
    return ends


def with_first(start: float, first: float, stops: Sequence[float]) -> tuple[float, list[float]]:
    """The end of the first stage, and the stops with it.

    A stop that is close serves in its place.
    """
    for a in (start, *stops):
        if a and abs(math.log(a / first)) <= CLOSE:
            return a, list(stops)
    return first, sorted([*stops, first] if start < first < stops[-1] else stops)


def plan_steps(
    background: Background,
    start: float,
    ends: Sequence[float],
    integrator: str,
    from_the_big_bang: str,
    early_steps: int | str,
    early_until: float,
) -> list[Step]:
    """The steps from the scale factor `start`. One from a = 0 takes its own integrator.

    Unless their number is given, the early ones have a growth factor below `early_until` half-way.
    """
    steps = []
    growths = map(background.growth, (start, *ends))
    for number, (before, after) in enumerate(pairwise(growths), start=1):
        if isinstance(early_steps, int):
            early = number <= early_steps
        else:
            early = before.a == 0 or early_until > (before.D + after.D) / 2
        p = INTEGRATORS[integrator if before.a else from_the_big_bang](before, after)
        steps.append(
            # Plain floats, as a restart reads them. NumPy's would raise single precision to double.
            Step(
                number,
                float(after.a),
                D_start=float(before.D),
                D_end=float(after.D),
                p=float(p),
                stage="early" if early else "late",
            )
        )
    return steps
