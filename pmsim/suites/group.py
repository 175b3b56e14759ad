"""One group of ranks, which runs the next row that no other group has until none is left."""

import logging
import math
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, RunError, Stalled
from ..files.leases import Lease
from ..job.job import run_job
from ..job.limits import Deadlines
from ..job.logbook import diverted
from ..parallel.communicator import Communicator
from ..parallel.launch import Node
from ..parallel.team import Team
from .callback import Each, UserStatistics
from .gathered import gather
from .rows import Suite
from .scheduler import Scheduler
from .shapes import Shapes

GATHER_SECONDS = 600.0  # between updates of suite.hdf5 while the job runs
LAST_START = 300.0  # seconds: no row begins nearer than this, or than a row's time, to a deadline
FEW_SUSPECTS = 8  # up to so many rows that died in a job are tried again one at a time

log = logging.getLogger("pmsim")


@dataclass
class Group:
    """The ranks that run one row at a time.

    Only the first of them has the ledger and the scheduler.
    """

    suite: Suite
    everyone: Communicator
    comm: Communicator
    node: Node
    ledger: Any
    deadlines: Deadlines
    started: float
    each: Each | None = None  # the user's own statistic
    said: set[str] = field(default_factory=set)  # warnings
    reason: str | None = None  # why it stopped early

    def __post_init__(self) -> None:
        self._number = self.everyone.rank // self.comm.size
        self._groups = self.everyone.size // self.comm.size
        self._shapes = Shapes(self.suite.directory)
        self._gathered = time.time()
        self._seconds = -math.inf  # that the last row took
        self.scheduler = Scheduler(
            self.suite,
            self.ledger,
            ranks=self.comm.size,
            started=self.started,
            is_stopping=self.deadlines.request,
        )
        if self.ledger:
            digests = [self.suite.digest(row) for row in self.suite.rows]
            self._digests = np.array(digests, np.uint64)

    def is_done(self) -> np.ndarray:
        """Whether each of this job's rows is finished with the present parameters."""
        return self.ledger.entries(self.suite.rows)["digest"] == self._digests

    def ended(self) -> int:
        """How many rows have finished, or have failed since this job began, in any job."""
        entries = self.ledger.entries(self.suite.rows)
        has_failed = (entries["digest"] == 0) & (entries["ended"] > self.started)
        return int(np.count_nonzero(self.is_done() | has_failed))

    def work(self) -> None:
        """Run the rows, and last those during which a job has died. All groups must call this."""
        rows = np.array(self.suite.rows)[~self.is_done()].tolist() if self.ledger else []
        self._round(rows, takes_suspects=False)
        found = self.everyone.allgather(self.scheduler.suspects)
        failed_attempts = {row: count for part in found for row, count in part.items()}
        one_by_one = sorted(failed_attempts, key=lambda row: (failed_attempts[row], row))
        if len(failed_attempts) > FEW_SUSPECTS and not self._has_any_stopped():
            self._round(
                [row for row in one_by_one if failed_attempts[row] < 2], takes_suspects=True
            )
            one_by_one = [row for row in one_by_one if failed_attempts[row] >= 2]
        if not self._has_any_stopped() and self._number == 0:
            self.scheduler.offer(one_by_one, takes_suspects=True, is_alone=True)
            self._run_rows()

    def _has_any_stopped(self) -> bool:
        return self.everyone.any(self.reason is not None)

    def _round(self, rows: list[int], takes_suspects: bool) -> None:
        """Run these rows.

        Each group begins with its own share, so that few leases meet another's.
        """
        mine = [row for row in rows if row % self._groups == self._number]
        others = [row for row in reversed(rows) if row % self._groups != self._number]
        self.scheduler.offer(mine + others, takes_suspects, is_alone=self._groups == 1)
        self._run_rows()

    def _run_rows(self) -> None:
        """Run rows while there is time. The first is always begun, so restarts make progress."""
        while not self.reason:
            row = self.comm.on_root(self._next)
            if row is None:
                return
            if self._seconds > 0:
                self.reason = self._reason_to_stop(min(self._seconds, LAST_START))
            clock = time.time()
            if not self.reason:
                self._run(row)
            self._seconds = time.time() - clock
            if self.everyone.is_root and time.time() > self._gathered + GATHER_SECONDS:
                try:
                    self.gather()
                except OSError as error:  # the next time makes up for it
                    self._say(logging.WARNING, f"cannot write {error.filename}: {error.strerror}")

    def _next(self) -> int | None:
        known = set(self.scheduler.failures)
        row = self.scheduler.next()
        for failed in sorted(self.scheduler.failures.keys() - known):
            self._say(logging.WARNING, f"row {failed} failed: {self.scheduler.failures[failed]}")
        return row

    def _reason_to_stop(self, within: float) -> str | None:
        """Any rank's reason to stop within so many seconds. A signal may reach only one."""
        asked = self.comm.allgather((self.deadlines.request(), self.deadlines.within(within)))
        return next(
            (reason for kind in zip(*asked, strict=True) for reason in kind if reason), None
        )

    def _run(self, row: int) -> None:
        """Run a row, and report its outcome.

        A row that stops stays leased, so that no other group of this job goes on with it.
        """
        clock = time.time()
        with diverted() as warnings:
            is_finished, cause = self._outcome(row)
        for warning in [text for text in warnings if text not in self.said][:3]:
            self.said.add(warning)
            self._say(logging.WARNING, f"row {row}: {warning}")
        if cause is None and not is_finished:
            self.reason = self._reason_to_stop(math.inf) or "a row's stop file"
        elif self.ledger and cause is not None:
            self.scheduler.fail(row, cause)
            self._say(logging.WARNING, f"row {row} failed: {cause}")
        elif self.ledger:
            self.scheduler.finish(row)
            count = f"{self.ended()} of {len(self.suite.rows)}"
            seconds = time.time() - clock
            self._say(logging.INFO, f"row {row} finished in {seconds:.1f} s ({count})", row=row)

    def _outcome(self, row: int) -> tuple[bool, str | None]:
        """Run a row. Returns whether it has finished, and the cause if it has failed."""
        lease = self.scheduler.leases.get(row)
        extras = []
        if self.each:
            extras.append(partial(UserStatistics, function=self.each, row=row, shapes=self._shapes))
        try:
            config = self.suite.config(row)
            team = Team.on(Communicator(self.comm.mpi), self.node, **config.compute.model_dump())
            is_finished = run_job(
                config,
                resume=True,
                overwrite=False,
                comm=team,
                started=time.time(),
                request=self.deadlines.request,
                deadlines=self.deadlines,
                lease=lease,
                extras=extras,
            )
        except Stalled:
            raise
        except (InputError, RunError) as error:
            return False, str(error)
        except Exception as error:
            if self.comm.size == 1:
                return False, f"{type(error).__name__}: {error}"
            if lease:
                lease.release(as_failed=True)
            raise  # which ends the job, as the other ranks would wait for this one
        return is_finished, None

    def _say(self, level: int, message: str, **extra: int) -> None:
        if self.comm.is_root:
            log.log(level, message, extra={"any_rank": True} | extra)

    def gather(self, failures: Collection[int] = ()) -> None:
        """Bring suite.hdf5 up to date. For rank 0."""
        self._gathered = time.time()
        with Lease(self.suite.directory).held():
            gather(self.suite, failures)
