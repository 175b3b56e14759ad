"""What each preset puts into [time] and [force]. docs/validation.md shows what they achieve."""

import math
from typing import Any, NamedTuple


class Preset(NamedTuple):
    method: str  # of the late force
    steps: float  # from a = 0 to 1, for particles 2 Mpc/h apart


PRESETS = {"fast": Preset("pm", 12), "balanced": Preset("p3m", 36), "precise": Preset("p3m", 110)}


def preset_values(
    name: str, spacing: float, stops: list[float], method: str | None
) -> dict[str, Any]:
    """By dotted key, for particles `spacing` Mpc/h apart.

    `stops` are the scale factors that must end a step, and `method` is the user's late force.
    """
    preset = PRESETS[name]
    method = method or preset.method
    return {
        "time.integrator": "bullfrog",
        "time.spacing": "a",
        "time.steps": math.ceil(preset.steps * max(stops)) + len(stops) - 1,
        "force.early.assignment": "tsc",
        "force.early.interlace": 1,
        "force.early.gradient": "fd4",
        "force.late.method": method,
    } | ({"force.late.sharpen": 1.0} if method == "pm" else {})
