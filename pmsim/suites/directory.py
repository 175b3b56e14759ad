"""Begins a suite in its directory, or joins the one that is there. All of this is for rank 0."""

from contextlib import suppress

import numpy as np

from ..checkpoints.changes import as_stored, continued
from ..config.keys import flatten
from ..errors import InputError
from ..job.directory import LOCK, RECORD
from ..parallel.communicator import Communicator
from ..plan.plan import make_plan
from .checks import naming
from .gathered import NAME, require_ours
from .ledger import Ledger
from .rows import Suite, begun_in


def take_over(suite: Suite, ledger: Ledger, resume: bool, overwrite: bool, is_whole: bool) -> None:
    """Nothing is changed before every check has passed. `is_whole` if no rows were chosen."""
    begun, is_alone = begun_in(suite.directory), ledger.is_only_job()
    require_ours(suite.directory / NAME)
    if overwrite and not is_alone:
        raise InputError(f"another job is at work in {suite.directory}. Wait for it to end.")
    if (begun or not is_alone) and not (resume or overwrite):
        raise InputError(
            f"{suite.directory} already holds a suite. Use --resume to continue or join it, "
            "--overwrite to replace it, or another output.directory."
        )
    doomed = {row for row in begun if overwrite and (is_whole or row in suite.rows)}
    kept = begun - doomed
    _require_same_runs(suite, ledger, sorted(kept))
    for row in np.flatnonzero(ledger.entries()["ended"]).tolist():
        if row not in kept and ledger.take(row):
            ledger.forget(row)
            ledger.release(row)
    for row in doomed:
        _remove(suite, row)


def _require_same_runs(suite: Suite, ledger: Ledger, begun: list[int]) -> None:
    """Each row that has begun must be able to go on. Rows that differ alike are tried once."""
    digests, tried = ledger.entries(range(len(suite)))["digest"], set[frozenset[str]]()
    for row in (row for row in begun if row < len(suite)):
        if tried and digests[row] == suite.digest(row):
            continue
        with naming(suite, row):
            config = suite.config(row)
        try:
            record = suite.run_directory(row).read_record() or {}
        except InputError:  # that row fails by itself
            continue
        old, new = flatten(record["parameters"]), as_stored(config.completed())
        if (changed := frozenset(key for key in new if old.get(key) != new[key])) not in tried:
            tried.add(changed)
            with naming(suite, row):
                done = len(record["schedule"]) * record["finished"]
                continued(record, make_plan(config, Communicator()), done, suite.folder(row))


def _remove(suite: Suite, row: int) -> None:
    """Files that pmsim did not write stay."""
    directory = suite.run_directory(row)
    with directory.locked():
        record = directory.read_record() or {}
        directory.write_record(record | {"finished": False})
        directory.remove_run(record["files"])
        (directory.path / RECORD).unlink()
    with suppress(OSError):
        (directory.path / LOCK).unlink()
        directory.path.rmdir()
