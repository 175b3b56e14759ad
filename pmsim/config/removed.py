"""The presets and keys that pmsim no longer has, and what a file should say instead."""

from typing import Any

SUCCESSORS = {
    "fast": "pm",
    "balanced": "nbody",
    "precise": "nbody",
    "balanced-v2": "nbody",
    "precise-v2": "nbody",
}
RUNG_KEYS = {"rungs": 1, "collapsed": 8.5, "eta": 0.1}  # with their defaults, which had no effect
TO_RESUME = (
    "To resume a stopped run or suite, remove this line, or pass the run's own parameters.toml or "
    "the text of base_parameters in suite.hdf5"
)
OF_RUNGS = (
    f'Rungs were removed. For a new run, write preset = "nbody" instead, which kicks close pairs '
    f"more often by itself. {TO_RESUME}."
)


def refuse_removed_preset(name: Any) -> Any:
    if name is None:
        raise ValueError(
            'names no preset. Leave it out for "nbody", or write preset = "paper" for the method '
            "of the paper"
        )
    if isinstance(name, str) and name in SUCCESSORS:
        raise ValueError(
            f'was removed. For a new run, write preset = "{SUCCESSORS[name]}". {TO_RESUME}'
        )
    return name
