"""Convert parameters that an earlier release stored. No other module knows the old formats.

Version 1 of the parameters ran the paper's method unless a preset was named. It also had five more
presets, and rungs, on which only particles in dense places took all the substeps.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from ..force.p3m import CROWDED
from .dotted_keys import flatten, nested
from .removed import RUNG_KEYS, SUCCESSORS

VERSION = 2  # of the parameters
STAGES = ("force.early", "force.late")
PAIR_FORCES = ("p3m", "treepm")
RETUNED = (  # the keys whose defaults have changed since version 1, and which a begun run keeps
    "force.neutrinos",
    "force.early.assignment",
    "force.early.z_end",
    "force.late.lattice_pattern",
    "halos.linking_length",
)
CORRECTIONS = ("output.correct_velocities", "halos.correct_masses")  # version 1 had neither

Values = dict[str, Any]
"""Parameters by dotted key."""


class Migration(NamedTuple):
    given: Values  # in today's version
    kept: list[str]  # those of them that were only defaults, and now stand in for a preset
    warning: str | None  # of whatever this release does otherwise


def migrated_file(given: Values, marked: Values, changed: Collection[str]) -> Migration:
    """Upgrade the values of a parameter file, in which the `changed` keys are about to be set.

    `marked` are the defaults that pmsim wrote beside the `given` values. A file without any is a
    user's own, in which a removed preset or rungs stay, so that they are refused.
    """
    if given.get("version") != 1 or given["version"] is True:
        return Migration(given, kept=[], warning=None)
    stored = marked | given
    upgraded = given | {"version": VERSION, "preset": given.get("preset", "paper")}
    if not marked and (_is_gone(stored) or _sets_a_key_of_rungs(stored)):
        return Migration(upgraded, kept=[], warning=None)
    if "preset" in changed:
        return Migration(_without_rungs(upgraded), kept=[], warning=None)
    kept = {}
    if _is_gone(stored):
        upgraded["preset"] = "paper"
        kept = _of_the_method(_without_rungs(marked), side=stored.get("box.particles"))
    return Migration(kept | _without_rungs(upgraded), list(kept), _warning(stored))


def migrated_record(record: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a run's record, or the manifest of a checkpoint. Both hold every parameter."""
    stored = flatten(record.get("parameters", {}))
    if stored.get("version") != 1:
        return record
    preset = "paper" if _is_gone(stored) else stored.get("preset") or "paper"
    changes = {"version": VERSION, "preset": preset}
    if stored.get("force.late.method") in PAIR_FORCES:
        changes["halos.correct_masses"] = False
    if preset != "paper":
        changes["force.early.z_end"] = stored["time.z_first"]
    parameters = nested(_without_rungs(stored), changes)
    not_yet_stored = {
        "asked_time": parameters["time"],
        "outputs": _steps_before_outputs(record),
        "made_with": {},
        "product_inputs": {},
    }
    upgrades = {"parameters": parameters, "begun_at_version": 1, "warning": _warning(stored)}
    return not_yet_stored | record | upgrades


def migrated_pickle(state: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """The pickled state of a table. What its release lacked comes from that of a `fresh` table."""
    parts = ("__dict__", "__pydantic_private__")
    return state | {part: fresh[part] | (state[part] or {}) for part in parts}


def _is_gone(stored: Values) -> bool:
    """Whether the parameters name a removed preset, or ask for rungs."""
    has_rungs = any(stored.get(f"{stage}.rungs", 1) != 1 for stage in STAGES)
    return has_rungs or str(stored.get("preset")) in SUCCESSORS


def _sets_a_key_of_rungs(stored: Values) -> bool:
    keys = ((f"{stage}.{key}", idle) for stage in STAGES for key, idle in RUNG_KEYS.items())
    return any(stored.get(key, idle) != idle for key, idle in keys)


def _without_rungs(values: Values) -> Values:
    removed = {f"{stage}.{key}" for stage in STAGES for key in RUNG_KEYS}
    return {key: value for key, value in values.items() if key not in removed}


def _of_the_method(defaults: Values, side: Any) -> Values:
    """The defaults in [time] and [force], but for those that still follow the box and the end."""
    return {
        key: value
        for key, value in defaults.items()
        if key.startswith(("time.", "force."))
        and not key.endswith((".z_end", ".modes"))
        and not (key.endswith(".mesh") and value / 2 == side)
    }


def _steps_before_outputs(record: dict[str, Any]) -> list[int]:
    ends = [step["a"] for step in record["schedule"]]
    redshifts = record["parameters"]["output"]["redshifts"]
    return list(dict.fromkeys(sum(a * (1 + z) < 1 + 1e-7 for a in ends) for z in redshifts))


def _warning(stored: Values) -> str | None:
    preset = stored.get("preset")
    changes = []
    if str(preset) in SUCCESSORS:
        changes.append(
            f'the preset "{preset}" is gone, so its steps and forces are kept as settings of '
            f'"paper" (for new runs, "{SUCCESSORS[str(preset)]}" is more accurate)'
        )
    for stage in STAGES:
        changes += _changes_of_force(stored, stage)
    if stored.get("lightcone.halos") and preset not in ("nbody", "pm"):
        changes.append(
            "the mass of a halo on the lightcone is now that at its crossing, and mass_found is "
            "that at the step in which it was found"
        )
    if not changes:
        return None
    return f"these parameters were stored by pmsim 0.1, and since then {'; '.join(changes)}"


def _changes_of_force(stored: Values, stage: str) -> list[str]:
    force = {key.removeprefix(f"{stage}."): value for key, value in stored.items()}
    if force.get("method") not in PAIR_FORCES:
        return []
    if force.get("rungs", 1) != 1:
        return [f"rungs are gone, so every pair takes all {force.get('substeps')} substeps"]
    is_tree = force["method"] == "treepm" or _is_crowded(stored)
    changes = []
    if force.get("substeps", 1) != 1 and (is_tree or not force.get("shell_kicks")):
        changes.append("the kicks of substeps have new weights")
    elif force.get("shell_kicks") and not is_tree:
        changes.append("the inner kicks also go to pairs that come close only within a step")
    if is_tree and force.get("gradient") == "fd4" and not force.get("lattice_boost"):
        changes.append("the tree's long-range force makes up for the error of the fd4 gradient")
    return changes


def _is_crowded(stored: Values) -> bool:
    """Whether P³M took the tree. A box that is not valid is refused later, with its own message."""
    try:
        return stored["box.size"] < CROWDED * stored["box.particles"]
    except (KeyError, TypeError):
        return False
