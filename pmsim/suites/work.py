"""Runs a suite: checks its rows, and splits the ranks into groups."""

import logging
import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.schema import Config, require_config
from ..errors import RunError
from ..files.leases import Lease
from ..files.shared import require_same_directory
from ..job.job import require_one_way
from ..job.limits import Deadlines
from ..job.logbook import logbook
from ..job.stopping import STOP_FILE, obey
from ..parallel.launch import Node
from ..parallel.team import Team, warn
from ..parallel.watchdog import Watchdog
from ..plan.memory import check_lists, check_memory
from .callback import Each, function_for
from .checks import check_suite
from .directory import has_other_jobs, take_over
from .fingerprint import fingerprint
from .gathered import NAME
from .group import Group
from .ledger import Ledger
from .rows import Options, Suite, count_groups

Display = Callable[[Callable[[], int], int], AbstractContextManager[object]]
"""Shows progress meanwhile, from a function that counts the ended rows, and their total."""

log = logging.getLogger("pmsim")


def suite(
    config: Config,
    table: Any = None,
    *,
    rows: Any = None,
    ranks_per_run: int = 1,
    first_seed: int | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    each: Each | None = None,
    same_function: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    comm: Any = None,
) -> bool:
    """Run a simulation for each row of a table or each seed, as `pmsim suite` does.

    Row 7 runs in the folder `0007` of the output directory, and `suite.hdf5` gathers the results.

    Parameters
    ----------
    config : Config
        The parameters that all rows share.
    table : path, dict of columns, data frame or list of dicts, optional
        The values that differ between rows. Without a table, row n has the seed n.
    rows : range, optional
        The rows to run. The default is all rows of the table. It is required without a table.
    ranks_per_run : int, default 1
        The number of ranks that work on each row together.
    first_seed : int, optional
        If it is given, row n has the seed `first_seed` + n.
    columns : dict, optional
        The parameter that a column's title stands for, such as `{"H": "cosmology.h"}`.
    ignore : list of str, optional
        The titles of columns to leave out.
    each : callable, optional
        `each(state, row)` is called at every output. It returns a dictionary of numbers or arrays,
        which `suite.hdf5` gathers.
    same_function : bool, default False
        Whether `each` still gives the same results, although its code has changed.
    resume : bool, default False
        Whether to continue or join the suite that is in the directory, if there is one.
    overwrite : bool, default False
        Whether to replace these rows.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.

    Returns
    -------
    bool
        True if all rows have finished, and False if the suite has stopped early.

    Raises
    ------
    RunError
        If some rows have failed. It is raised once the other rows are done, and names them.

    Examples
    --------
    >>> import h5py
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> config = config.replace({"output": {"snapshot": "none", "plots": False}})
    >>> pmsim.suite(config, {"sigma8": [0.7, 0.9]}, first_seed=0)
    True
    >>> with h5py.File("output/suite.hdf5") as file:
    ...     print(file["power"].shape)  # rows, outputs and k bins
    (2, 1, 16)
    """
    options = Options(
        rows=rows,
        ranks_per_run=ranks_per_run,
        first_seed=first_seed,
        columns=columns,
        ignore=ignore,
        each=each,
        same_function=same_function,
        resume=resume,
        overwrite=overwrite,
    )
    return run_suite(config, table, options, mpi=comm, started=time.time(), request=lambda: None)


def run_suite(
    config: Config,
    table: Any,
    options: Options,
    mpi: Any,
    started: float,
    request: Callable[[], str | None],
    display: Display = lambda *_: nullcontext(),
) -> bool:
    """Run a suite, and return whether it has finished.

    `request` gives a reason if this rank has been asked to stop. `started` is a `time.time`.
    """
    require_config(config)
    require_one_way(options.resume, options.overwrite)
    with logbook(keeps_lines=False), ExitStack() as stack:
        team = Team.start(mpi, **config.compute.model_dump())
        everyone = team.comm
        groups = count_groups(everyone.size, options.ranks_per_run)
        with everyone.together():
            each = function_for(options.each)
        plan = everyone.on_root(lambda: Suite.of(config, table, options))
        needs = check_suite(plan, everyone, everyone.size // groups, team.backend.threads)
        check_memory(team, needs.memory)
        for warning in needs.warnings + check_lists(needs.memory):
            warn(everyone, warning)

        requests = _Requests(plan.directory, everyone.broadcast(uuid.uuid4().hex[:12]), request)
        deadlines = Deadlines(config.checkpoint, everyone, requests.reason, started)
        # Groups end at very different times, so only the end of the job's time is a stall.
        everyone.watchdog = Watchdog(
            everyone.rank, deadline=math.inf, section=str, overdue=deadlines.overdue, speaks=False
        )
        comm = stack.enter_context(everyone.split(everyone.size // groups))
        with everyone.together():
            ledger = Ledger(plan.directory) if comm.is_root else None
        if ledger:
            stack.callback(ledger.close)
        require_same_directory(everyone, plan.directory)
        presence = None
        with everyone.together():
            if ledger and everyone.is_root:
                function = fingerprint(each, isinstance(options.each, str)) if each else None
                presence = take_over(plan, ledger, options, function)
        if presence:
            stack.callback(presence.release)
            stack.callback(requests.clear)

        node = replace(team.node, ranks=Node.of(comm).ranks)
        said = {warning.partition(": ")[2] for warning in needs.warnings}
        group = Group(
            suite=plan,
            everyone=everyone,
            comm=comm,
            node=node,
            ledger=ledger,
            deadlines=deadlines,
            started=started,
            each=each,
            said=said,
        )
        stack.callback(group.scheduler.close)
        everyone.on_root(lambda: _introduce(group, groups))
        with display(group.ended, len(plan.rows)):
            group.work()
            outcomes = everyone.allgather((group.scheduler.failures, group.reason))
        group.scheduler.close()
        failures = dict(sorted(item for found, _ in outcomes for item in found.items()))
        reason = next((reason for _, reason in outcomes if reason), None)
        everyone.on_root(lambda: _conclude(group, presence, failures, reason))
        return reason is None


class _Requests:
    """Why this job should stop. A signal to any one rank reaches all the groups, through a file."""

    def __init__(self, directory: Path, job: str, own: Callable[[], str | None]) -> None:
        self._own = own
        self._stop_file = directory / STOP_FILE
        self._relay = directory / f".pmsim-stopping-{job}"

    def reason(self) -> str | None:
        signal = self._own()
        if signal:
            with suppress(OSError):
                if not self._relay.exists():
                    self._relay.write_text(signal)
            return signal
        if self._stop_file.exists():
            return "the stop file"
        with suppress(OSError):
            return self._relay.read_text() or "a signal"
        return None

    def clear(self) -> None:
        self._relay.unlink(missing_ok=True)


def _introduce(group: Group, groups: int) -> None:
    suite = group.suite
    readings = [f"{title} as {key}" for key, title in suite.table.titles.items() if title != key]
    if readings:  # beside the warnings, since a title that is misread spoils every row
        log.info(f"taking {', '.join(readings)}", extra={"aside": True})
    for note in suite.notes:
        log.info(note)
    log.info(
        f"{(~group.is_done()).sum()} of {len(suite.rows)} rows to run in {suite.directory}, by "
        f"{groups} group(s) of {group.comm.size} rank(s)"
    )


def _conclude(
    group: Group, presence: Lease | None, failures: dict[int, str], reason: str | None
) -> None:
    """Gather the results, leave the suite, and raise the rows' failures. For rank 0."""
    suite = group.suite
    stop_file = suite.directory / STOP_FILE
    obey(stop_file, is_last=False)
    group.gather(failures)
    if presence:
        presence.release()
    if stop_file.exists():
        obey(stop_file, is_last=not has_other_jobs(suite.directory))
    total = len(suite.rows)
    log.info(f"{group.is_done().sum()} of {total} rows are finished: see {suite.directory / NAME}")
    if reason:
        log.info(f"stopped by {reason}: continue with --resume")
        return
    others = total - group.ended()
    if others:
        log.info(f"{others} row(s) are with other jobs")
    if failures:
        listed = ", ".join(map(str, list(failures)[:20]))
        more = ", ..." if len(failures) > 20 else ""
        row, cause = next(iter(failures.items()))
        raise RunError(
            f"{len(failures)} row(s) failed: {listed}{more}. --resume tries them again, unless "
            f"they are skipped. The cause in row {row}: {cause}"
        )
