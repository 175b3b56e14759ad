"""Runs a suite: checks its rows, and splits the ranks into groups."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from typing import Any

from ..checkpoints.limits import Deadlines
from ..config.schema import Config, require_config
from ..job.job import STOP_FILE, require_one_way
from ..job.logbook import logbook
from ..parallel.launch import Node
from ..parallel.team import Team, warn
from ..parallel.watchdog import Watchdog
from ..plan.memory import check_memory
from .checks import check_suite
from .group import Group, Options
from .ledger import Ledger
from .rows import Suite, count_groups

Display = Callable[[Callable[[], int], int], AbstractContextManager[object]]
"""Shows progress meanwhile, from a function that counts the ended rows, and their total."""


def suite(
    config: Config,
    table: Any = None,
    *,
    rows: Any = None,
    ranks_per_run: int = 1,
    first_seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: Any = None,
) -> bool:
    """Do what `pmsim suite` does. Returns True if finished, False if stopped with checkpoints.

    `table` is a path, a dict of columns, a frame or a list of dicts, and `rows` is a range. If rows
    fail, `RunError` names them once the others are done.
    """
    options = Options(rows, ranks_per_run, first_seed, resume, overwrite)
    return run_suite(config, table, options, comm, time.time(), lambda: None)


def run_suite(
    config: Config,
    table: Any,
    options: Options,
    mpi: Any,
    started: float,
    request: Callable[[], str | None],
    display: Display = lambda *_: nullcontext(),
) -> bool:
    """`request` gives a reason if this rank has been asked to stop. `started` is a `time.time`."""
    require_config(config)
    require_one_way(options.resume, options.overwrite)
    with logbook(keeps_lines=False), ExitStack() as stack:
        team = Team.start(mpi, **config.compute.model_dump())
        everyone, groups = team.comm, count_groups(team.comm.size, options.ranks_per_run)
        plan = everyone.on_root(lambda: Suite.of(config, table, options.rows, options.first_seed))
        needs = check_suite(plan, everyone, everyone.size // groups, team.backend.threads)
        check_memory(team, needs.memory)
        for warning in needs.warnings:
            warn(everyone, warning)

        def asked() -> str | None:
            return request() or ("the stop file" if (plan.directory / STOP_FILE).exists() else None)

        deadlines = Deadlines(config.checkpoint, everyone, asked, started)
        # Groups end at very different times, so only the end of the job's time is a stall.
        everyone.watchdog = Watchdog(everyone.rank, math.inf, str, deadlines.overdue, False)
        comm = stack.enter_context(everyone.split(everyone.size // groups))
        with everyone.together():
            ledger = Ledger(plan.directory) if comm.is_root else None
        if ledger:
            stack.callback(ledger.close)
        node = replace(team.node, ranks=Node.of(comm).ranks)
        group = Group(plan, everyone, comm, node, ledger, deadlines, started)
        group.said = {warning.partition(": ")[2] for warning in needs.warnings}
        group.join(options)
        with display(group.ended, len(plan.rows)):
            group.work()
            outcomes = everyone.allgather((group.failures, group.reason))
        return group.conclude(outcomes)
