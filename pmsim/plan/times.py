"""The steps and outputs that a configuration asks for."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..config.presets import PRESETS
from ..config.schema import Resolved
from ..errors import InputError
from ..stepping.schedule import CLOSE, equal_steps, step_ends, with_first

SINGLE_STREAM = 0.3  # the rms linear density up to which the early force serves, by default
TOO_LONG = 2  # times a step's length without the outputs


class LongStep(NamedTuple):
    """A step from which the outputs have drawn too many of the others away."""

    start: float  # the scale factor
    end: float
    excess: float  # its length, over that of a step at this time in a run without outputs


def same_time(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-7)


def steps_before(outputs: list[float], ends: list[float]) -> list[int]:
    """The number of steps that end by each output's scale factor."""
    counts = (sum(bool(end <= a or same_time(end, a)) for end in ends) for a in outputs)
    return list(dict.fromkeys(counts))


def output_times(config: Resolved, start: float) -> list[float]:
    """The scale factors of the outputs, ascending. `start` is the run's first scale factor."""
    end = 1 / (1 + config.time.last_redshift)
    if end < start and not same_time(end, start):
        key = "time.redshifts" if config.time.redshifts else "time.z_end"
        raise InputError(
            f"the run starts at z = {1 / start - 1:g}, which is after its end at "
            f"z = {config.time.last_redshift:g}. Lower {key}."
        )
    times: list[float] = []
    for z in config.output.redshifts or ():
        a = next((edge for edge in (start, end) if same_time(1 / (1 + z), edge)), 1 / (1 + z))
        if not start <= a <= max(end, start):
            first = f"{1 / start - 1:g}" if start else "infinity"
            raise InputError(
                f"output.redshifts has {z:g}, outside the run, which goes from z = {first} to "
                f"{config.time.last_redshift:g}. Remove it, or change time.z_end."
            )
        if not (times and same_time(a, times[-1])):
            times.append(a)
    return times


def early_growth(config: Resolved, rms: float) -> float:
    """D at the early stage's end, if the linear density today has this rms."""
    if config.force.early.steps == "first":
        last = config.force.early.z_end
        redshift = config.time.z_first if last is None else min(last, config.time.z_first)
        return config.cosmology.background.growth(1 / (1 + redshift)).D
    return (config.force.early.until or SINGLE_STREAM) / rms if rms else math.inf


def step_times(config: Resolved, start: float, outputs: list[float], early: float) -> list[float]:
    """The scale factor at the end of each step. Every output after the start is among them.

    Unless the user has set the steps, those that the outputs would make too long are divided.
    """
    ends = _even_times(config, start, outputs, early, config.time.steps)
    if config.is_given("time.steps"):
        return ends
    for step in long_steps(config, start, ends, early):
        pieces = math.ceil(step.excess - 1e-6)
        ends += np.linspace(step.start, step.end, pieces + 1)[1:-1].tolist()
    return sorted(ends)


def long_steps(config: Resolved, start: float, ends: list[float], early: float) -> list[LongStep]:
    """The steps with these `ends` that are over twice as long as without any outputs."""
    if config.time.redshifts or not ends:
        return []
    count = config.time.steps
    if config.preset in PRESETS and not config.is_given("time.steps"):
        count = PRESETS[config.preset].step_count(config.box.spacing, ends[-1:])
    plain = np.array([start, *_even_times(config, start, outputs=[], early=early, steps=count)])
    found = []
    for before, after in pairwise([start, *ends]):
        overlaps = (plain[:-1] < after * (1 - 1e-9)) & (plain[1:] > before * (1 + 1e-9))
        excess = (after - before) / np.diff(plain).max(where=overlaps, initial=0.0)
        if excess > TOO_LONG + 1e-6:
            found.append(LongStep(before, after, float(excess)))
    return found


def _even_times(
    config: Resolved, start: float, outputs: list[float], early: float, steps: int
) -> list[float]:
    """The ends of so many steps, which are even but for the outputs among them.

    With force.early.until, a step also ends when the growth factor is `early`. A lattice grows too
    slowly under the late force, so P near the Nyquist wave number depends on when that begins.
    """
    time = config.time
    end = 1 / (1 + config.time.last_redshift)
    background = config.cosmology.background
    stage = config.force.early
    if same_time(start, end):
        return []
    outputs = [a for a in outputs if a > start]
    if time.redshifts:
        return _listed([1 / (1 + z) for z in time.redshifts], start, outputs)

    stops = sorted({*outputs, end})
    first = []
    if len(stops) > steps:
        raise InputError(
            f"output.redshifts and time.z_end name {len(stops)} times, and each must end a step. "
            f"Raise time.steps to at least {len(stops)}."
        )
    if time.spacing == "equal":
        a_first, with_it = with_first(start, 1 / (1 + time.z_first), stops)
        if len(with_it) > steps:
            return equal_steps(start, 0.0, stops, steps)
        return equal_steps(start, a_first, with_it, steps)
    if stage.until and stage.steps == "auto" and early < 1 and len(stops) < steps:
        switch = background.scale_factor(early)
        if start < switch < end and all(
            abs(math.log(a / switch)) > CLOSE for a in [*stops, start] if a
        ):
            stops = sorted([*stops, switch])
    if time.spacing == "log-a" and start == 0:  # ln a has no beginning
        start = min(1 / (1 + time.z_first), stops[0]) if steps > len(stops) else stops[0]
        start = stops.pop(0) if same_time(start, stops[0]) else start
        first = [start]
        if not stops and steps > 1:
            raise InputError('spacing = "log-a" needs time.z_first above time.z_end. Raise it.')
    if not stops:
        return first
    return first + step_ends(
        background, start, stops, steps=steps - len(first), spacing=time.spacing
    )


def _listed(ends: list[float], start: float, outputs: list[float]) -> list[float]:
    if ends[0] <= start or same_time(ends[0], start):
        raise InputError(
            f"time.redshifts are the ends of steps, so all must be below the start at "
            f"z = {1 / start - 1:g}. Remove the first."
        )
    for a in outputs:
        if not any(same_time(a, end) for end in ends):
            raise InputError(
                f"output.redshifts has {1 / a - 1:g}, which ends no step, and outputs are never "
                "interpolated. Add it to time.redshifts."
            )
    return ends
