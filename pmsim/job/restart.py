"""Begins a run in its directory, or picks up the one that is there."""

import logging
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.checkpoint import Damaged
from ..io.directory import RunDirectory
from ..lightcone import sky
from ..lightcone.recorder import require_recorded
from ..parallel.team import warn
from ..simulation import Simulation
from ..state import State
from .changes import (
    changed_keys,
    continued,
    identity,
    outputs_of,
    reproducing,
    require_same_physics,
)
from .outputs import output_files

PARAMETERS, LOG, TIMINGS = "parameters.toml", "run.log", "timings.json"
SHAPING_FILES = ("halos.", "lightcone.", "output.grid", "output.precision", "output.particle_types")

log = logging.getLogger("pmsim")


def take_over(
    simulation: Simulation, directory: RunDirectory, resume: bool, overwrite: bool
) -> bool:
    """Make the directory this run's, and restore its newest good checkpoint.

    Returns whether there is work left. Nothing is changed before every check has passed.
    """
    comm, fresh = simulation.team.comm, simulation.plan
    record = comm.on_root(directory.read_record)
    checkpoints = comm.on_root(directory.checkpoints.newest_first)
    if (record or checkpoints) and not (resume or overwrite):
        raise InputError(
            f"{directory.path} already holds a run. Use --resume to continue it, --overwrite to "
            "replace it, or another output.directory."
        )
    ours = record["files"] if record else []
    if resume and (record or checkpoints):
        if not _resume(simulation, directory, record, checkpoints):
            return False
        ours = ours or _planned_files(simulation)  # checkpoints may be copied here alone

    def claim() -> None:
        for name in directory.existing([n for n in _planned_files(simulation) if n not in ours]):
            raise InputError(
                f"{directory.path / name} is in the way, and pmsim did not write it. Move it, or "
                "choose another output.directory."
            )
        if overwrite:
            _protect_input(simulation, [directory.path / name for name in ours])
            if record:  # so that a half-deleted run is never taken for a finished one
                directory.write_record(record | {"finished": False})
            directory.remove_run(ours)
        directory.remove_drafts()
        files = dict.fromkeys(_planned_files(simulation) + directory.existing(ours))
        directory.write_record(
            {"finished": False, "files": list(files)} | identity(simulation.plan)
        )
        directory.write_text(PARAMETERS, reproducing(simulation.plan, fresh).to_toml())

    comm.on_root(claim)
    return True


def mark_finished(directory: RunDirectory) -> None:
    directory.write_record((directory.read_record() or {}) | {"finished": True})


def _planned_files(simulation: Simulation) -> list[str]:
    outputs = range(len(simulation.plan.outputs))
    products = [name for number in outputs for name in output_files(simulation, number)]
    return [PARAMETERS, LOG, TIMINGS, *products, *sky.file_names(simulation.config)]


def _protect_input(simulation: Simulation, doomed: list[Path]) -> None:
    inputs = simulation.plan.snapshot.paths if simulation.plan.snapshot else []
    for path in {path.resolve() for path in inputs} & {path.resolve() for path in doomed}:
        raise InputError(
            f"--overwrite would remove {path}, from which this run starts. Choose another "
            "output.directory."
        )


def _resume(
    simulation: Simulation,
    directory: RunDirectory,
    record: dict[str, Any] | None,
    checkpoints: list[Path],
) -> bool:
    """A finished run has work left if it is extended, or asked for other products."""
    comm, damaged = simulation.team.comm, {}
    there = set(comm.on_root(lambda: directory.existing(record["files"] if record else [])))
    if record:
        done = _steps_behind(record, there, checkpoints)
        simulation.plan = continued(record, simulation.plan, done, directory.path)
        _warn_of_other_settings(simulation, record, there)
        is_planned = {*_planned_files(simulation)} <= {*record["files"]}
        if record["finished"] and is_planned and len(simulation.schedule) == done:
            _warn_of_missing(simulation, [name for name in record["files"] if name not in there])
            return False
    if checkpoints:
        damaged = _restore(simulation, directory, checkpoints, has_record=bool(record))
    if record and record["finished"] and comm.is_root:
        log.info(
            f"the run had finished, so its steps from {simulation.steps_done + 1} on are taken anew"
        )
    passed = [n for n, step in enumerate(simulation.plan.outputs) if step < simulation.steps_done]
    names = [name for number in passed for name in output_files(simulation, number)]
    there = set(comm.on_root(lambda: directory.existing(names + sky.file_names(simulation.config))))
    if not there.issuperset(sky.file_names(simulation.config)):
        taken = simulation.schedule[: simulation.steps_done]
        comm.on_root(lambda: require_recorded(simulation.config, taken, directory.lightcone_steps))
    _warn_of_missing(simulation, [name for name in names if name not in there])

    def set_aside() -> None:
        for broken, cause in damaged.items():
            log.warning(f"checkpoint {broken} is damaged ({cause}); using the one before instead")
            directory.checkpoints.set_aside(broken)

    comm.on_root(set_aside)
    return True


def _steps_behind(record: dict[str, Any], there: set[str], checkpoints: list[Path]) -> int:
    """How many steps have left a trace, in a checkpoint or an output."""
    outputs = outputs_of(record)
    traces = [step for n, step in enumerate(outputs) if any(f"_{n:03d}." in name for name in there)]
    traces += [int(path.name.removeprefix("step_")) for path in checkpoints]
    return len(record["schedule"]) if record["finished"] else max(traces, default=0)


def _warn_of_missing(simulation: Simulation, names: list[str]) -> None:
    if names:
        more = f" and {len(names) - 12} more" * (len(names) > 12)
        warn(
            simulation.team.comm,
            f"these outputs are missing, and the run is past them: {', '.join(names[:12])}{more}. "
            "Only a new run can write them",
        )


def _warn_of_other_settings(
    simulation: Simulation, record: dict[str, Any], there: set[str]
) -> None:
    changes = changed_keys(record, simulation.config)
    keys = [key for key, (old, _) in changes.items() if key.startswith(SHAPING_FILES) and old]
    if keys and any(name.endswith(".hdf5") for name in there):
        warn(
            simulation.team.comm,
            f"{', '.join(keys)} changed, but files that are already written stay as they are",
        )


def _restore(
    simulation: Simulation, directory: RunDirectory, newest_first: list[Path], has_record: bool
) -> dict[Path, str]:
    """Returns the damaged checkpoints that were passed over, with the cause for each."""
    store, lattice, damaged = directory.checkpoints, simulation.lattice, {}
    for path in newest_first:
        try:
            manifest = store.read_manifest(path)
            require_same_physics(manifest, simulation.plan, path)
            with simulation.team.timed("io"):
                psi, pi = store.read_fields(path, manifest, lattice)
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
    if not has_record:
        simulation.plan = continued(manifest, simulation.plan, done, path)
    if [step["a"] for step in manifest["schedule"][:done]] != [
        s.a for s in simulation.schedule[:done]
    ]:
        raise InputError(f"{path} belongs to a run with other steps than this one. Move it away.")
    state = State(lattice, simulation.config.cosmology, manifest["a"], psi, pi)
    simulation.restore(state, done)
    log.info(f"resuming from {path}, at z = {state.redshift:.6g}")
    return damaged
