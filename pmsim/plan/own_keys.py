"""Warnings of the user's own keys that spoil a preset's results, each with the size of the error.

The sizes are the largest that were measured with spacings d from 2 to 4 Mpc/h, from z = 3 to 0.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..config.presets import PRESETS, Preset
from ..config.schema import Resolved
from ..initial.start import Start
from ..stepping.schedule import Step

HALOS_ORBIT = 1.4  # the rms linear density from which long steps miss the orbits in halos
STEP_KEYS = ("time.steps", "time.redshifts", "time.spacing")
LONG = 1.6  # times the preset's own step
STRETCHES = (LONG, 2.0, 2.7, 3.9, 6.8)  # such lengths, and the per cent that they cost:
LOSS_OF_POWER = (3, 7, 15, 28, 64)
LOSS_OF_CLUSTERS = (5, 11, 30, 50, 90)
SOFT = 1.3  # times the preset's own softening
WIDTHS = (SOFT, 2.0, 2.9, 4.1, 5.7, 12.0)
LOSS_OF_DISPERSION = (3, 9, 15, 22, 29, 45)


def of_own_keys(config: Resolved, start: Start, steps: Sequence[Step]) -> list[str]:
    """A warning for each key that spoils the preset."""
    preset = PRESETS.get(config.preset)
    late = [step for step in steps if step.stage == "late"]
    if not (preset and late):
        return []
    found = [*_of_the_steps(config, preset, start, steps), *_of_the_force(config, preset)]
    if config.is_given("force.early.steps") and late[0].D_middle * start.rms < 0.15:
        found.append(("force.early.steps", "P at k = 1/d up to 25% too high"))
    return [
        f'{key} is not what preset = "{config.preset}" is made for, and makes {error}. Remove it, '
        "or measure the error with `pmsim accuracy`"
        for key, error in found
    ]


def _of_the_steps(
    config: Resolved, preset: Preset, start: Start, steps: Sequence[Step]
) -> Iterator[tuple[str, str]]:
    key = next(filter(config.is_given, STEP_KEYS), None)
    spans = np.diff([start.a, *(step.a for step in steps)])
    has_halos = np.array([start.rms * step.D_end > HALOS_ORBIT for step in steps])
    stretch = spans.max(where=has_halos, initial=0) * preset.steps_per_unit_a(config.box.spacing)
    if key and stretch > LONG:
        error = f"P at k = 1/d up to {np.interp(stretch, STRETCHES, LOSS_OF_POWER):.0f}%"
        if preset.method == "p3m":
            lighter = np.interp(stretch, STRETCHES, LOSS_OF_CLUSTERS)
            error += f" and clusters' masses up to {lighter:.0f}%"
        yield key, f"steps {stretch:.1f} times as long as its own. That leaves {error} too low"


def _of_the_force(config: Resolved, preset: Preset) -> Iterator[tuple[str, str]]:
    late = config.force.late
    if late.method != preset.method:
        yield "force.late.method", "P at k = 1/d up to 15% and halo counts up to 50% wrong"
        return
    if late.gradient == "fd2":
        yield "force.late.gradient", "P at k = 1/d up to 4% too low"
    coarseness = 2 * config.box.particles / (late.mesh or np.inf)
    if late.method == "pm" and 1 < coarseness <= 2:  # a coarser one has a warning of its own
        fewer = 50 * (coarseness - 1)
        error = f"P at k = 1/d up to {2 + 3 * (coarseness - 1):.0f}% wrong"
        yield "force.late.mesh", f"{error}, and halos {fewer:.0f}% too few"
    if late.method == "pm" and not late.sharpen_halos:
        yield "force.late.sharpen_halos", "P at k = 1/d up to 5% too low"
    if late.method != "p3m":
        return
    width = (late.softening or 0) / preset.softening(config.box.spacing)
    if config.is_given("force.late.softening") and width > SOFT:
        colder = np.interp(width, WIDTHS, LOSS_OF_DISPERSION)
        yield "force.late.softening", f"small halos' velocity dispersions {colder:.0f}% too low"
    elif config.is_given("force.late.shell_kicks") and not late.shell_kicks:
        yield "force.late.shell_kicks", "small halos' velocity dispersions about 10% too low"
