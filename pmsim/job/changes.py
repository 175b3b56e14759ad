"""What may differ between a run and its continuation: all that changes no particle so far."""

import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ..config.schema import Config, flatten
from ..errors import InputError
from ..plan import Plan
from ..plan.times import same_time, steps_before
from ..stepping.schedule import Step, plan_steps
from ..version import __version__

FREE = ("compute.", "checkpoint.", "output.", "halos.", "lightcone.", "preset")
SCHEDULE = ("time.steps", "time.z_end", "time.spacing", "time.z_first", "time.redshifts")
AS_PRINTED = 5e-4  # in a: the log gives a step's redshift to four digits
REMEDY = (
    "A run may go on with other [output], [halos], [compute] and [checkpoint], or to a lower "
    "time.z_end. Restore the rest, or start in another output.directory (initial.method = "
    '"snapshot" continues from a snapshot).'
)

Identity = dict[str, Any]


def identity(plan: Plan) -> Identity:
    """What makes this run the one it is. Every checkpoint and the directory's record hold it."""
    return {
        "pmsim_version": __version__,
        "parameters": plan.config.model_dump(mode="json"),
        "inputs": plan.findings.digests,
        "schedule": [step._asdict() for step in plan.steps],
        "outputs": plan.outputs,
    }


def outputs_of(then: Identity) -> list[int]:
    """For each output, the number of steps before it. The first release did not store them."""
    if "outputs" in then:
        return then["outputs"]
    ends = [step["a"] for step in then["schedule"]]
    return steps_before([1 / (1 + z) for z in then["parameters"]["output"]["redshifts"]], ends)


def changed_keys(then: Identity, config: Config) -> dict[str, tuple[Any, Any]]:
    """The old and the new value of each. A key that an older release lacked has its default."""
    old, new = (flatten(c.model_dump(mode="json")) for c in (Config(**then["parameters"]), config))
    return {key: (old[key], new[key]) for key in new if old[key] != new[key]}


def require_same_physics(then: Identity, plan: Plan, where: object) -> None:
    """Input files may move, but their contents must stay."""
    old, new = then["inputs"], plan.findings.digests
    changes = changed_keys(then, plan.config)
    kept = {*SCHEDULE, *old.keys() & new.keys(), *_default_softenings(plan.config)}
    keys = [key for key in changes if key not in kept and not key.startswith(FREE)]
    causes = _described(changes, keys) + [
        f"the contents of {key} have changed"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key) and key not in keys
    ]
    if causes:
        raise InputError(f"cannot resume {where}, because {'; '.join(causes)}. {REMEDY}")


def continued(then: Identity, plan: Plan, done: int, where: object) -> Plan:
    """The plan for a run that has taken `done` steps. Outputs until then keep their numbers."""
    require_same_physics(then, plan, where)
    steps = _schedule(then, plan, done, where)
    ends = np.array([plan.start, *(step.a for step in steps)])
    old = outputs_of(then)
    kept = old[: max((n + 1 for n, step in enumerate(old) if step <= done), default=0)]
    wanted = _output_steps(plan.config.output.redshifts or (), ends, where)
    before = flatten(then["parameters"])
    config = plan.config.deriving({key: before[key] for key in _default_softenings(plan.config)})
    return replace(plan, config=config, steps=steps, outputs=kept + sorted({*wanted} - {*kept}))


def reproducing(plan: Plan, fresh: Plan) -> Config:
    """Parameters for which a new run takes the steps of a continued one."""
    if [step.a for step in plan.steps] == [step.a for step in fresh.steps]:
        return plan.config
    redshifts = [max(step.redshift, 0.0) for step in plan.steps]
    outputs = [redshifts[n - 1] if n else 1 / plan.start - 1 for n in plan.outputs]
    values = flatten(plan.config.model_dump())
    fixed = {key: values[key] for key in _default_softenings(plan.config)}
    return plan.config.replace({"time.redshifts": redshifts, "output.redshifts": outputs} | fixed)


def _default_softenings(config: Config) -> list[str]:
    """These follow the schedule of a new run, and stay as they were in a continued one."""
    keys = (f"force.{name}.softening" for name, stage in config.force if stage.method == "p3m")
    return [key for key in keys if not config.is_given(key)]


def _schedule(then: Identity, plan: Plan, done: int, where: object) -> list[Step]:
    old, config = [Step(**step) for step in then["schedule"]], plan.config
    changes = changed_keys(then, config)
    keys = [key for key in SCHEDULE if key in changes]
    if not keys or (keys == ["time.steps"] and config.preset and not config.is_given(keys[0])):
        return old
    pairs = zip(old[:done], plan.steps, strict=False)
    if len(plan.steps) >= done and all(same_time(a.a, b.a) for a, b in pairs):
        return old[:done] + plan.steps[done:]
    end = old[-1].a if old else plan.start
    later = [step.a for step in plan.steps if step.a > end and not same_time(step.a, end)]
    if not later or config.time.redshifts:
        raise InputError(
            f"cannot resume {where}, because {'; '.join(_described(changes, keys))}. {REMEDY}"
        )
    how = config.time.integrator, config.force.early.steps, plan.rms
    return (
        old + plan_steps(plan.background, plan.start, [s.a for s in old] + later, *how)[len(old) :]
    )


def _output_steps(redshifts: Collection[float], ends: np.ndarray, where: object) -> list[int]:
    """`ends` has the start, and then the end of each step."""
    steps = []
    for z in redshifts:
        steps.append(int(np.argmin(misses := abs(ends * (1 + z) - 1))))
        if misses[steps[-1]] > AS_PRINTED:
            nearest = sorted(ends[ends > 0], key=lambda a: abs(a * (1 + z) - 1))[:3]
            listed = ", ".join(f"{1 / a - 1:.6g}" for a in sorted(nearest))
            raise InputError(
                f"cannot resume {where} with z = {z:g} in output.redshifts, because none of its "
                f"steps ends there. The nearest are {listed}."
            )
    return list(dict.fromkeys(steps))


def _described(changes: dict[str, tuple[Any, Any]], keys: list[str]) -> list[str]:
    return ["{} was {} and is now {}".format(key, *map(json.dumps, changes[key])) for key in keys]
