"""Check a resumed run's parameters. Only those that have moved no particle yet may change."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np

from ..config.dotted_keys import flatten
from ..config.migrate import RETUNED, VERSION
from ..config.presets import PRESETS
from ..config.schema import Config, Origin
from ..errors import InputError
from ..plan.plan import Plan, force_of, steps_to
from ..plan.times import same_time
from ..plan.used_keys import physics_keys, schedule_keys
from ..stepping.schedule import Step
from ..version import __version__

AS_PRINTED = 5e-4  # in a: the log gives a step's redshift to four digits
OF_THE_STEPS = ("time.steps", "time.spacing", "time.z_first")
REMEDY = (
    "A run may resume with other [output], [halos], [compute] and [checkpoint], or to a lower "
    "time.z_end. Restore the rest, or start in another output.directory (initial.method = "
    '"snapshot" continues from a snapshot).'
)

Identity = dict[str, Any]


def identity(plan: Plan, asked: Plan) -> Identity:
    """What makes this run the one it is. Every checkpoint and the directory's record hold it.

    `asked` is the plan that the user's parameters would give for a new run.
    """
    return {
        "pmsim_version": __version__,
        "parameters": plan.config.model_dump(mode="json"),
        "asked_time": asked.config.time.model_dump(mode="json"),
        "inputs": plan.start.diagnostics.digests,
        "schedule": [step._asdict() for step in plan.steps],
        "outputs": plan.outputs,
    }


def as_stored(config: Config) -> dict[str, Any]:
    return flatten(config.model_dump(mode="json"))


def parameters_of(then: Identity) -> dict[str, Any]:
    """A stored run's parameters, by dotted key. One that is not stored has its default."""
    return as_stored(Config(**then["parameters"]))


def as_begun(config: Config, then: Identity) -> Config:
    """The parameters with which to resume a stored run. If they name no preset, it keeps its own.

    A run of "paper" also keeps its steps and forces, which may be those of a removed preset. A run
    that an earlier release began keeps what the presets have gained since.
    """
    if not config.names_a_preset:
        config = config.replace({"preset": then["parameters"]["preset"]})
        if config.preset not in PRESETS:
            config = config.replace(_own_method(then, config))
    if then["begun_at_version"] == VERSION:
        return config
    if config.preset == then["parameters"]["preset"]:
        kept = stored_instead(then, config, RETUNED)
        config = config.replace(kept).completed().marked(kept, Origin.MIGRATED)
    return config.completed().migrated(then.get("warning"), is_begun=True)


def stored_instead(then: Identity, config: Config, keys: Collection[str]) -> dict[str, Any]:
    """The stored values of those keys that `config` leaves to defaults which are now others."""
    old = parameters_of(then)
    new = as_stored(config.completed())
    return {key: old[key] for key in keys if key not in config.given and old[key] != new[key]}


def _own_method(then: Identity, config: Config) -> dict[str, Any]:
    """The stored values of the steps and the forces, where `config` would default to others."""
    old = parameters_of(then) | flatten(then["asked_time"], "time.")
    keys = [key for key in old if key.startswith("force.") and not key.endswith(".softening")]
    keys.append("time.integrator")
    keys += ["time.z_first"] if config.time.redshifts else OF_THE_STEPS
    open_keys = [key for key in keys if key not in config.given and old[key] is not None]
    methods = {key: old[key] for key in open_keys if key.endswith(".method")}
    plain = as_stored(config.completed())
    defaults = as_stored(config.replace(methods).completed()) | {k: plain[k] for k in methods}
    return {key: old[key] for key in open_keys if old[key] != defaults[key]}


def differences(old: dict[str, Any], new: dict[str, Any], keys: Collection[str]) -> list[str]:
    changed = (key for key in new if key in keys and old[key] != new[key])
    return [
        f"{key} was {json.dumps(old[key])} and is now {json.dumps(new[key])}" for key in changed
    ]


def require_same_physics(then: Identity, plan: Plan, where: object) -> None:
    """Input files may move, but their contents must stay."""
    old = then["inputs"]
    new = plan.start.diagnostics.digests
    keys = _physics_of(then, plan) - _inherited(then, plan).keys() - (old.keys() & new.keys())
    causes = differences(parameters_of(then), as_stored(plan.config), keys)
    causes += [
        f"the contents of {key} have changed"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key) and not any(c.startswith(f"{key} ") for c in causes)
    ]
    if causes:
        causes = differences(parameters_of(then), as_stored(plan.config), ["preset"]) or causes
        raise InputError(f"cannot resume {where}, because {'; '.join(causes)}. {REMEDY}")


def continued(then: Identity, asked: Plan, done: int, where: object) -> Plan:
    """The plan for a run that has taken `done` steps. Outputs until then keep their numbers.

    Its parameters list whatever a new run would choose otherwise, so that one would repeat it.
    """
    require_same_physics(then, asked, where)
    steps = _schedule(then, asked, done, where)
    config = asked.config
    start = asked.start
    ends = np.array([start.a, *(step.a for step in steps)])
    old = then["outputs"]
    kept = old[: max((n + 1 for n, step in enumerate(old) if step <= done), default=0)]
    outputs = kept + sorted({*_output_steps(config.output.redshifts or (), ends, where)} - {*kept})
    if ends[1:].tolist() != [step.a for step in asked.steps] or {*outputs} != {*asked.outputs}:
        redshifts = [max(1 / a - 1, 0.0) if a else None for a in ends.tolist()]
        listed = {"time.redshifts": redshifts[1:] or None}
        listed["output.redshifts"] = [redshifts[n] for n in outputs]
        config = config.replace(listed).completed()
    config = Plan.of(config, start, steps, outputs).config
    fixed = {k: v for k, v in _inherited(then, asked).items() if v != config.flat[k]}
    return Plan(config.amended(fixed, Origin.USER), start, tuple(steps), tuple(outputs))


def _physics_of(then: Identity, plan: Plan) -> set[str]:
    return physics_keys(plan, {step["stage"] for step in then["schedule"]})


def _inherited(then: Identity, plan: Plan) -> dict[str, Any]:
    """A default that follows from the steps or the inputs stays as it was, once it is in use."""
    old = parameters_of(then)
    config = plan.config
    is_open = Origin.DEFAULT, Origin.PLANNED
    defaults = plan.start.defaults.items()
    keys = [key for key, value in defaults if value is not None and config.origin(key) in is_open]
    for stage in {step["stage"] for step in then["schedule"]}:
        following = (f"force.{stage}.{k}" for k in force_of(config, stage).defaults_for_steps(1.0))
        keys += [key for key in following if not config.is_given(key)]
    return {key: old[key] for key in keys if old[key] is not None}


def _schedule(then: Identity, asked: Plan, done: int, where: object) -> list[Step]:
    old = [Step(**step) for step in then["schedule"]]
    config = asked.config
    keys = schedule_keys(asked)
    used = parameters_of(then)
    new = as_stored(config)
    if config.preset in PRESETS and not config.is_given("time.steps"):  # they follow the outputs
        keys.discard("time.steps")
    changes = differences(used | flatten(then["asked_time"], "time."), new, keys)
    if not (changes and differences(used, new, keys)):
        return old
    cone = config.lightcone
    if cone.halos and 0 < done < len(old) and old[done].redshift < (cone.z_max or 0):
        done += 1  # the halos that are recorded serve until half-way through the next step
    pairs = zip(old[:done], asked.steps, strict=False)
    if len(asked.steps) >= done and all(same_time(a.a, b.a) for a, b in pairs):
        return [*old[:done], *asked.steps[done:]]
    end = old[-1].a if old else asked.start.a
    later = [step.a for step in asked.steps if step.a > end and not same_time(step.a, end)]
    if not later or config.time.redshifts:
        raise InputError(f"cannot resume {where}, because {'; '.join(changes)}. {REMEDY}")
    return old + steps_to([step.a for step in old] + later, config, asked.start)[len(old) :]


def _output_steps(redshifts: Collection[float], ends: np.ndarray, where: object) -> list[int]:
    """The number of steps before each of the redshifts.

    `ends` has the start, and then the end of each step.
    """
    steps = []
    for z in redshifts:
        misses = abs(ends * (1 + z) - 1)
        steps.append(int(np.argmin(misses)))
        if misses[steps[-1]] > AS_PRINTED:
            nearest = sorted(ends[ends > 0], key=lambda a: abs(a * (1 + z) - 1))[:3]
            listed = ", ".join(f"{1 / a - 1:.6g}" for a in sorted(nearest))
            raise InputError(
                f"cannot resume {where} with z = {z:g} in output.redshifts, because none of its "
                f"steps ends there. The nearest are {listed}."
            )
    return list(dict.fromkeys(steps))
