"""What each preset puts into [time] and [force]. docs/validation.md shows what they achieve."""

import math
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from ..force import FORCES
from .values import MAX_STEPS

USUAL_SPACING = 2.0  # Mpc/h
SERVED_SIGMA8 = (0.5, 1.2)  # the amplitudes for which the presets' steps and forces are made


class Preset(NamedTuple):
    method: str  # of the late force
    steps: int  # from a = 0 to 1, at the usual spacing
    early: dict[str, Any]
    late: dict[str, Any]  # for a method that reads these keys
    crossing: bool = False  # whether the steps are so long that clusters limit them
    successor: str = ""  # a preset that is as accurate for less


_SHEET = {"assignment": "pcs", "gradient": "spectral"}
_RUNGS = {"substeps": 8, "rungs": 3}
PresetName = Literal["fast", "balanced-v2", "precise-v2", "balanced", "precise"]
PRESETS = {
    "fast": Preset("pm", 9, {"assignment": "tsc", "gradient": "fd4"}, {"substeps": 1}),
    "balanced": Preset("p3m", 32, _SHEET, {"substeps": 2}, successor="balanced-v2"),
    "precise": Preset("p3m", 40, _SHEET, {"substeps": 4}, successor="precise-v2"),
    "balanced-v2": Preset(
        "p3m", 16, _SHEET | {"until": 0.33}, _RUNGS | {"collapsed": 28.0, "eta": 0.12}, True
    ),
    "precise-v2": Preset("p3m", 22, _SHEET | {"until": 0.3}, _RUNGS | {"eta": 0.085}),
}


def preset_values(
    name: str, spacing: float, stops: list[float], method: str | None
) -> dict[str, Any]:
    """By dotted key, for particles `spacing` Mpc/h apart.

    `stops` are the scale factors that must end a step, and `method` is the user's late force.
    """
    preset = PRESETS[name]
    method = method or preset.method
    values = {
        "time.integrator": "bullfrog",
        "time.spacing": "a",
        "time.steps": step_count(preset, spacing, stops),
        **{f"force.early.{key}": value for key, value in preset.early.items()},
        "force.early.interlace": 1,
        "force.late.method": method,
    }
    tuned = {"sharpen": _sharpening(spacing)} | preset.late
    keys = FORCES[method].declared_keys()
    return values | {f"force.late.{key}": value for key, value in tuned.items() if key in keys}


def step_count(preset: Preset, spacing: float, stops: list[float]) -> int:
    """A finer lattice resolves denser regions, which need shorter steps.

    A run that ends early needs fewer, though not in proportion: its halos are as dense beside the
    mean as today's. An output that crowds another gets a step of its own.
    """
    fineness = min(max(USUAL_SPACING / spacing, 1), 16)
    fineness *= min(fineness, 2) if preset.crossing else 1
    even = math.ceil(preset.steps * (fineness * stops[-1]) ** 0.5 - 1e-9)
    gaps = (after - before for before, after in pairwise([0, *stops]))
    crowded = sum(gap * even < 0.5 * stops[-1] for gap in gaps)
    return min(max(even + crowded, len(stops)), MAX_STEPS)


def _sharpening(spacing: float) -> float:
    """It undoes CIC and makes up for the long steps, but overshoots on a coarse lattice."""
    return round(max(1.5 * min(USUAL_SPACING / spacing, 1) ** 1.7, 0.2), 3)
