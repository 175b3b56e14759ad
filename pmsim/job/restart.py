"""Begin a run in its directory, or resume the run that is there."""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from ..config.load import inputs_within
from ..config.migrate import VERSION
from ..config.schema import Config, Origin
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.team import Team, warn
from ..particles.state import State
from ..plan.accuracy_warnings import of_long_steps
from ..plan.inputs import input_files
from ..plan.plan import Plan
from ..plan.used_keys import unused_keys
from ..simulation import MainLoop
from .checkpoints import Damaged
from .directory import RunDirectory
from .outputs import Extras, Files, Outputs
from .resume_checks import Identity, as_begun, continued, identity, require_same_physics

PARAMETERS = "parameters.toml"
LOG = "run.log"
TIMINGS = "timings.json"

log = logging.getLogger("pmsim")


class Work(NamedTuple):
    """What is left to do."""

    loop: MainLoop
    outputs: Outputs
    due: list[Files]
    identity: Identity


def to_resume(config: Config, path: Path) -> Config:
    """The parameters with which to go on in a directory, which may hold no run. For one rank."""
    then = RunDirectory(path, Communicator()).read_identity()
    return as_begun(config, then) if then else config


def take_over(
    asked: Plan,
    team: Team,
    directory: RunDirectory,
    resume: bool,
    overwrite: bool,
    extras: Extras = (),
) -> Work | None:
    """Make the directory this run's, and restore its newest good checkpoint.

    Returns None if the run is finished. Nothing is changed before every check has passed.
    """
    comm = team.comm
    damaged = dict[Path, str]()
    record = comm.on_root(directory.read_record)
    checkpoints = comm.on_root(directory.checkpoints.newest_first)
    if (record or checkpoints) and not (resume or overwrite):
        raise InputError(
            f"{directory.path} already holds a run. Use --resume to continue it, --overwrite to "
            "replace it, or another output.directory."
        )
    ours = comm.on_root(lambda: directory.existing(record["files"] if record else []))
    then, checkpoints = (record, checkpoints) if resume else (None, [])
    loop = MainLoop(asked, team)
    if then:
        done = _steps_behind(then, ours, checkpoints)
        loop = MainLoop(continued(then, asked, done, directory.path), team)
    elif checkpoints:  # they may be copied here alone
        loop, then, damaged = _restored(loop, directory, checkpoints, has_record=False)
        ours = comm.on_root(lambda: directory.existing(_names(Outputs(loop.plan).files({})[0])))

    outputs = Outputs(loop.plan, extras)
    made_with = outputs.made_with(then, ours) if then else {}
    planned, outdated = outputs.files(made_with)
    _warn_of_outdated(team, outdated)
    if resume and record and record["finished"]:
        if {*_names(planned)} <= {*record["files"]} and len(loop.plan.steps) == done:
            _warn_of_missing(team, [name for name in record["files"] if name not in ours])
            return None
        log.info("the run had finished, so its steps since the newest checkpoint are taken anew")
    if record and checkpoints:
        loop, _, damaged = _restored(loop, directory, checkpoints, has_record=True)
    begun_at = then["begun_at_version"] if then else VERSION
    due = _still_to_write(loop, directory, planned, ours if then else [], begun_at)
    of_products = {
        "made_with": made_with,
        "product_inputs": outputs.diagnostics.digests,
        "begun_at_version": begun_at,
    }
    work = Work(loop, outputs, due, identity(loop.plan, asked) | of_products)
    if then:
        _warn_of_changes(work, asked, then, outdated)
    if overwrite:
        _ = loop.state  # the old run goes only once the new one is known to start

    def take_over() -> None:
        _require_free(directory, loop.plan, names=_names(planned), ours=ours, overwrite=overwrite)
        parameters = _parameter_file(outputs)
        _require_utf8(parameters)
        if overwrite:
            if record:  # so that a half-deleted run is never taken for a finished one
                directory.write_record(record | {"finished": False})
            directory.remove_run(ours)
        for broken, cause in damaged.items():
            log.warning(f"checkpoint {broken} is damaged ({cause}); using the one before instead")
            directory.checkpoints.set_aside(broken)
        directory.remove_temporary_files()
        files = list(dict.fromkeys(_names(planned) + directory.existing(ours)))
        directory.write_record({"finished": False, "files": files} | work.identity)
        directory.write_text(PARAMETERS, parameters)

    comm.on_root(take_over)
    return work


def mark_finished(directory: RunDirectory) -> None:
    directory.write_record((directory.read_record() or {}) | {"finished": True})


def _names(planned: list[Files]) -> list[str]:
    return [PARAMETERS, LOG, TIMINGS, *(name for files in planned for name in files.names)]


def _parameter_file(outputs: Outputs) -> str:
    """The text of parameters.toml.

    Its input paths are absolute, as it lies in another directory.
    """
    config = outputs.plan.config
    keys = outputs.plan.start.keys
    config = config.amended(inputs_within(Path.cwd(), config, keys | outputs.keys), Origin.USER)
    text = config.marked(unused_keys(outputs.plan, outputs.keys), Origin.UNUSED).to_toml()
    if "spectrum" in keys:
        text += "\n# To repeat this run, also pass its spectrum= again.\n"
    return text


def _require_utf8(parameters: str) -> None:
    for line in parameters.split("\n"):
        if line.encode(errors="replace").decode() != line:
            raise InputError(f"the path in {line!a} is not in UTF-8. Rename that folder.")


def _require_free(
    directory: RunDirectory, plan: Plan, names: list[str], ours: list[str], overwrite: bool
) -> None:
    for name in directory.existing([name for name in names if name not in ours]):
        raise InputError(
            f"{directory.path / name} is in the way, and pmsim did not write it. Move it, or "
            "choose another output.directory."
        )
    doomed = {(directory.path / name).resolve() for name in ours if overwrite}
    inputs = [*plan.start.paths, *input_files(plan.config.given)]
    for path in doomed.intersection(path.resolve() for path in inputs):
        raise InputError(
            f"--overwrite would remove {path}, from which this run starts or which it reads. "
            "Choose another output.directory."
        )


def _steps_behind(record: dict[str, Any], there: list[str], checkpoints: list[Path]) -> int:
    """How many steps have left a trace, in a checkpoint or an output."""
    outputs = record["outputs"]
    traces = [step for n, step in enumerate(outputs) if any(f"_{n:03d}." in name for name in there)]
    traces += [int(path.name.removeprefix("step_")) for path in checkpoints]
    return len(record["schedule"]) if record["finished"] else max(traces, default=0)


def _still_to_write(
    loop: MainLoop,
    directory: RunDirectory,
    planned: list[Files],
    there: Collection[str],
    begun_at: int,
) -> list[Files]:
    there = set(there)
    done = loop.steps_done
    absent = [
        files
        for files in planned
        if files.product.is_cumulative or not there.issuperset(files.names)
    ]
    due = [files for files in absent if files.steps_done >= done]
    with loop.team.comm.together():
        for product in dict.fromkeys(files.product for files in due if loop.team.comm.is_root):
            product.require_records(done, directory.path, begun_at)
    passed = (name for files in absent if files.steps_done < done for name in files.names)
    _warn_of_missing(loop.team, [name for name in passed if name not in there])
    return due


def _warn_of_missing(team: Team, names: list[str]) -> None:
    if names:
        warn(
            team.comm,
            f"these outputs are missing, and the run is past them: {_listed(names)}. Only a new "
            "run can write them",
        )


def _warn_of_changes(work: Work, asked: Plan, then: Identity, outdated: Collection[str]) -> None:
    """Warn of what a resumed run does otherwise than its parameters would let one expect."""
    loop = work.loop
    warnings = []
    if not outdated:
        warnings += [
            f"the contents of {name} have changed since this run began. The new ones are used"
            for name in work.outputs.changed_inputs(then)
        ]
    if loop.plan.steps != asked.steps:
        warnings += of_long_steps(asked.config, asked.start, loop.plan.steps, loop.steps_done)
    for warning in warnings:
        warn(loop.team.comm, warning)


def _warn_of_outdated(team: Team, outdated: dict[str, list[str]]) -> None:
    if outdated:
        changes = dict.fromkeys(change for found in outdated.values() for change in found)
        warn(
            team.comm,
            f"{'; '.join(changes)}, but files that are already written stay as they are: "
            f"{_listed(list(outdated))}. Only a new run can replace them",
        )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(names[:12]) + more


def _restored(
    fresh: MainLoop, directory: RunDirectory, newest_first: list[Path], has_record: bool
) -> tuple[MainLoop, Identity, dict[Path, str]]:
    """The loop from the newest good checkpoint.

    Also returns the manifest, and the damaged checkpoints that were passed over, with causes.
    """
    store = directory.checkpoints
    plan = fresh.plan
    team = fresh.team
    damaged = {}
    for path in newest_first:
        try:
            manifest = store.read_manifest(path)
            require_same_physics(manifest, plan, path)
            with team.timed("io"):
                psi, pi = store.read_fields(path, manifest, fresh.lattice)
            break
        except Damaged as damage:
            damaged[path] = str(damage)
    else:
        found = "; ".join(f"{path} ({cause})" for path, cause in damaged.items())
        raise InputError(
            f"there is no usable checkpoint. Damaged: {found}. Nothing was deleted: restore one "
            "from a backup, or start again with --overwrite."
        )
    done = manifest["step"]
    plan = plan if has_record else continued(manifest, plan, done, path)
    if [step["a"] for step in manifest["schedule"][:done]] != [s.a for s in plan.steps[:done]]:
        raise InputError(f"{path} belongs to a run with other steps than this one. Move it away.")
    state = State(fresh.lattice, plan.cosmology, manifest["a"], psi, pi)
    log.info(f"resuming from {path}, at z = {state.redshift:.6g}")
    return MainLoop(plan, team, state, done), manifest, damaged
