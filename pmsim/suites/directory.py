"""Begins a suite in its directory, or joins the one that is there. All of this is for rank 0."""

import json
import logging
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..config.load import INPUT_FILES
from ..config.schema import Config
from ..errors import InputError
from ..files.leases import Lease, any_alive
from ..job.directory import RECORD
from ..job.outputs import Outputs
from ..job.resume_checks import as_stored, continued, parameters_of
from ..parallel.communicator import Communicator
from ..plan.inputs import input_files
from ..plan.plan import Plan, make_plan
from .callback import UserStatistics
from .checks import naming
from .gathered import NAME, require_ours
from .ledger import Ledger
from .rows import FAILURE, SOFTENING, Options, Suite, begun_in
from .shapes import Shapes

FUNCTION = ".pmsim-function"  # holds the fingerprint of the function that the rows call

log = logging.getLogger("pmsim")


def take_over(suite: Suite, ledger: Ledger, options: Options, function: str | None) -> Lease:
    """Join the suite's jobs, until the result is released. No row changes before all is checked.

    `function` is the fingerprint of the user's function, if there is one.
    """
    with Lease(suite.directory).held():
        begun = begun_in(suite.directory)
        require_ours(suite.directory / NAME)
        is_busy = not options.resume and has_other_jobs(suite.directory)
        if options.overwrite and is_busy:
            raise InputError(f"another job is at work in {suite.directory}. Wait for it to end.")
        if (begun or is_busy) and not (options.resume or options.overwrite):
            raise InputError(
                f"{suite.directory} already holds a suite. Use --resume to continue or join it, "
                "--overwrite to replace it, or another output.directory."
            )
        doomed = suite.doomed(options)
        _forget_what_has_changed(suite, ledger)
        _require_same_runs(suite, ledger, sorted(begun - doomed))
        _require_the_function(suite, begun - doomed)
        if function and not options.same_function:
            _require_the_same_function(suite, begun - doomed, function)
        if doomed:
            _require_a_start(suite, doomed)
            (suite.directory / NAME).unlink(missing_ok=True)
        for row in doomed:
            ledger.forget(row)
            _remove(suite, row)
        _restore_shapes(suite)
        if function:
            (suite.directory / FUNCTION).write_text(function)
        presence = Lease(suite.directory, f".pmsim-job-{uuid.uuid4().hex[:12]}")
        presence.take()
        return presence


def has_other_jobs(directory: Path) -> bool:
    """Whether any job is at work, for one that has not joined the suite yet or has left it."""
    return any_alive(list(directory.glob(".pmsim-job-*")))


def _statistics_in(suite: Suite) -> Iterator[Path]:
    return suite.directory.glob(f"[0-9]*/{UserStatistics.name.format('*')}")


def _require_the_function(suite: Suite, kept: set[int]) -> None:
    """Refuse to go on without the user's function, which would leave gaps in its statistics."""
    if suite.has_statistics:
        return
    folders = {suite.folder(row) for row in kept}
    path = next((path for path in _statistics_in(suite) if path.parent in folders), None)
    if path and not (kept.issuperset(suite.rows) and _are_finished(suite)):
        raise InputError(
            f"this suite gathers a function's statistics, as in {path}. Give that function again "
            "with --each, or start anew with --overwrite."
        )


def _require_the_same_function(suite: Suite, kept: set[int], function: str) -> None:
    """Refuse another function than the one whose results are stored, or that other jobs call."""
    noted = suite.directory / FUNCTION
    if not noted.exists() or noted.read_text() == function:
        return
    folders = {suite.folder(row) for row in kept}
    has_results = any(path.parent in folders for path in _statistics_in(suite))
    if has_results or has_other_jobs(suite.directory):
        raise InputError(
            f"the function for --each has changed since rows in {suite.directory} called it, so "
            "old and new values would be mixed. Restore it, or start anew with --overwrite. If it "
            "still gives the same results, add --same-function, or same_function=True in Python."
        )


def _are_finished(suite: Suite) -> bool:
    records = (suite.run_directory(row).read_record() for row in suite.rows)
    return all(record and record["finished"] for record in records)


def _restore_shapes(suite: Suite) -> None:
    """Take the shapes of the user's statistics from the rows' folders, as all else is."""
    if not suite.has_statistics:
        return
    stored = {}
    with suppress(InputError, StopIteration):
        stored = UserStatistics.for_suite(next(_statistics_in(suite)))
    Shapes(suite.directory).restore({name: found.values for name, found in stored.items()})


def _forget_what_has_changed(suite: Suite, ledger: Ledger) -> None:
    entries = ledger.entries()
    for row in np.flatnonzero(entries["digest"]).tolist():
        if entries["ended"][row] != suite.recorded_at(row):
            ledger.forget(row)


def _require_same_runs(suite: Suite, ledger: Ledger, begun: list[int]) -> None:
    """Refuse the suite if a row that has begun cannot go on.

    Rows that differ alike are tried once.
    """
    digests = ledger.entries(range(len(suite)))["digest"]
    tried = set()
    for row in begun:
        if row < len(suite) and digests[row] == suite.digest(row):
            continue
        try:
            record = suite.run_directory(row).read_record() or {}
            old = parameters_of(record)
        except (InputError, KeyError):  # that row fails by itself
            continue
        with naming(suite, row):
            # A row beyond the table's end must fit the parameter file, with its own values.
            own = None if row < len(suite) else {key: old[key] for key in suite.table.columns}
            config = suite.config(row, own)
            new = as_stored(config.completed())
            changed = [key for key in new if old[key] != new[key]]
            facts = [
                record.get(key) for key in ("inputs", "product_inputs", "made_with", "finished")
            ]
            kind = json.dumps([changed, facts, [new[key] for key in INPUT_FILES]])
            if kind not in tried:
                tried.add(kind)
                _require_same_run(suite, row, config, record)


def _require_same_run(suite: Suite, row: int, config: Config, record: dict[str, Any]) -> None:
    """Refuse other physics, and other keys for files that suite.hdf5 gathers or labels."""
    done = len(record["schedule"]) if record["finished"] else 0
    asked = make_plan(config, Communicator())
    plan = continued(record, asked, done, suite.folder(row))
    _require_same_softening(plan, asked)
    outputs = Outputs(plan)
    made_with = outputs.made_with(record, suite.run_directory(row).existing(record["files"]))
    _, outdated = outputs.files(made_with)
    gathered = {
        product.names(label)[0]
        for product in outputs.products
        if product.is_gathered()
        for label in product.labels().values()
    }
    for name, changes in outdated.items():
        has_label = any(change.partition(" ")[0] in suite.table.columns for change in changes)
        if name in gathered or has_label:
            raise InputError(
                f"{'; '.join(changes)}, but its {name} is already written. Restore that, or remove "
                f"{suite.folder(row)} to run the row anew."
            )
    if outdated and row not in suite.rows:  # the others say so when their turn comes
        changes = next(iter(outdated.values()))
        log.warning(f"row {row}: {'; '.join(changes)}, but its files stay as they are")


def _require_same_softening(begun: Plan, asked: Plan) -> None:
    """Refuse a row that would keep another softening than a new row with its steps gets."""
    old = begun.config.flat[SOFTENING]
    new = asked.config.flat[SOFTENING]
    if begun.steps == asked.steps and old != new:
        raise InputError(
            f"it began with {SOFTENING} = {old}, where a new row with its values would get {new}. "
            "Give each row its softening in a column of the table, or start anew with --overwrite."
        )


def _require_a_start(suite: Suite, doomed: set[int]) -> None:
    """Plan the first row in full before any is removed, and see that no input goes with them."""
    with naming(suite, suite.rows[0]):
        make_plan(suite.config(suite.rows[0]), Communicator())
    inputs = input_files(suite.base.given)
    for key in suite.table.columns.keys() & INPUT_FILES:
        for row in suite.rows:
            inputs += input_files({key: suite.table.columns[key][row]}, suite.table.folder)
    folders = {suite.folder(row).resolve() for row in doomed}
    for path in inputs:
        if path.resolve().parent in folders:
            raise InputError(
                f"--overwrite would replace the row that holds {path}, which the suite reads. "
                "Choose another output.directory."
            )


def _remove(suite: Suite, row: int) -> None:
    """Files that pmsim did not write stay."""
    directory = suite.run_directory(row)
    with directory.locked():
        record = directory.read_record()
        if record:
            directory.write_record(record | {"finished": False})
            directory.remove_run(record["files"])
            (directory.path / RECORD).unlink()
        (directory.path / FAILURE).unlink(missing_ok=True)
        directory.lease.forget_failed_attempts()
    with suppress(OSError):
        directory.path.rmdir()
