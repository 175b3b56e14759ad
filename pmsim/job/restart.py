"""Begins a run in its directory, or picks up the one that is there."""

import json
import logging
from pathlib import Path
from typing import Any

from ..config.schema import Config, flatten
from ..errors import InputError
from ..io.checkpoint import Damaged
from ..io.directory import RunDirectory
from ..simulation import Simulation
from ..state import State
from ..stepping.schedule import Step
from ..version import __version__
from .outputs import output_files

PARAMETERS, LOG, TIMINGS = "parameters.toml", "run.log", "timings.json"
MAY_CHANGE = ("compute.", "checkpoint.", "output.directory")

log = logging.getLogger("pmsim")


def identity(simulation: Simulation) -> dict[str, Any]:
    """What makes this run the one it is. Every checkpoint and the directory's record hold it."""
    return {
        "pmsim_version": __version__,
        "parameters": simulation.config.model_dump(mode="json"),
        "inputs": simulation.plan.findings.digests,
        "schedule": [step._asdict() for step in simulation.schedule],
    }


def differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Between two identities. Input files may move, but their contents must stay."""
    # Going through Config gives a key that the older release lacked its default.
    old, new = (flatten(Config(**run["parameters"]).model_dump(mode="json")) for run in (then, now))
    files = then["inputs"].keys() & now["inputs"].keys()
    return [
        f"{key} was {json.dumps(old[key])} and is now {json.dumps(new[key])}"
        for key in new
        if old[key] != new[key] and key not in files and not key.startswith(MAY_CHANGE)
    ] + [
        f"the contents of {key} have changed"
        for key in sorted(files)
        if then["inputs"][key] != now["inputs"][key]
    ]


def take_over(
    simulation: Simulation, directory: RunDirectory, resume: bool, overwrite: bool
) -> bool:
    """Make the directory this run's, and restore its newest good checkpoint.

    Returns whether there is work left. Nothing is changed before every check has passed.
    """
    comm = simulation.team.comm
    record = comm.on_root(directory.read_record)
    checkpoints = comm.on_root(directory.checkpoints.newest_first)
    if (record or checkpoints) and not (resume or overwrite):
        raise InputError(
            f"{directory.path} already holds a run. Use --resume to continue it, --overwrite to "
            "replace it, or another output.directory."
        )
    if resume and record:
        _require_same(record, simulation, directory.path)
        if record["finished"]:
            return False
    ours, names = record["files"] if record else [], _planned_files(simulation)
    if resume and checkpoints:
        _restore(simulation, directory, checkpoints)
        ours = names  # also when the checkpoints were copied here without the record

    def claim() -> None:
        for name in directory.existing([name for name in names if name not in ours]):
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
        write_record(simulation, directory, finished=False)
        directory.write_text(PARAMETERS, simulation.config.to_toml())

    comm.on_root(claim)
    return True


def write_record(simulation: Simulation, directory: RunDirectory, finished: bool) -> None:
    facts = {"finished": finished, "files": _planned_files(simulation)}
    directory.write_record(facts | identity(simulation))


def _planned_files(simulation: Simulation) -> list[str]:
    outputs = range(len(simulation.plan.outputs))
    products = [name for number in outputs for name in output_files(simulation, number)]
    return [PARAMETERS, LOG, TIMINGS, *products]


def _protect_input(simulation: Simulation, doomed: list[Path]) -> None:
    inputs = simulation.plan.snapshot.paths if simulation.plan.snapshot else []
    for path in {path.resolve() for path in inputs} & {path.resolve() for path in doomed}:
        raise InputError(
            f"--overwrite would remove {path}, from which this run starts. Choose another "
            "output.directory."
        )


def _require_same(then: dict[str, Any], simulation: Simulation, where: Path) -> None:
    if changes := differences(then, identity(simulation)):
        raise InputError(
            f"cannot resume {where}, because {'; '.join(changes)}. Only [compute] and [checkpoint] "
            "may change: restore the rest, or start anew in another output.directory."
        )


def _restore(simulation: Simulation, directory: RunDirectory, newest_first: list[Path]) -> None:
    store, lattice, damaged = directory.checkpoints, simulation.lattice, {}
    for path in newest_first:
        try:
            manifest = store.read_manifest(path)
            _require_same(manifest, simulation, path)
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

    def set_aside() -> None:
        for broken, cause in damaged.items():
            log.warning(f"checkpoint {broken} is damaged ({cause}); using {path.name} instead")
            store.set_aside(broken)

    simulation.team.comm.on_root(set_aside)
    state = State(lattice, simulation.config.cosmology, manifest["a"], psi, pi)
    simulation.restore(state, manifest["step"], [Step(**step) for step in manifest["schedule"]])
    log.info(f"resuming from {path}, at z = {state.redshift:.6g}")
