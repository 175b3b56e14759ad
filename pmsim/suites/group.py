"""One group of ranks at work: it takes the next row that nobody has, until none is left."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checkpoints.limits import Deadlines
from ..errors import InputError, RunError, Stalled
from ..files.shared import require_same_directory
from ..job.job import STOP_FILE, run_job
from ..job.logbook import diverted
from ..parallel.communicator import Communicator
from ..parallel.launch import Node
from ..parallel.team import Team, warn
from .directory import take_over
from .gathered import NAME, gather
from .rows import Suite

GATHER_SECONDS = 600.0  # between updates of suite.hdf5 while the job runs
LAST_START = 300.0  # seconds: no row begins nearer than this, or than a row's time, to a deadline

log = logging.getLogger("pmsim")


@dataclass(frozen=True)
class Options:
    rows: Any = None
    ranks_per_run: int = 1
    first_seed: int | None = None
    resume: bool = False
    overwrite: bool = False


@dataclass
class Group:
    """The ranks that run one row at a time. Only the first of them has the ledger."""

    suite: Suite
    everyone: Communicator
    comm: Communicator
    node: Node
    ledger: Any
    deadlines: Deadlines
    started: float
    pending: list[int] = field(default_factory=list)  # the last is tried first
    failures: dict[int, str] = field(default_factory=dict)
    said: set[str] = field(default_factory=set)  # warnings
    reason: str | None = None  # why it stopped early

    def join(self, options: Options) -> None:
        everyone, suite, ledger = self.everyone, self.suite, self.ledger
        require_same_directory(everyone, suite.directory)
        with ledger.exclusively() if everyone.is_root else nullcontext():
            how = options.resume, options.overwrite, options.rows is None
            everyone.on_root(lambda: take_over(suite, ledger, *how))
            lacks_locks = everyone.any(bool(ledger and everyone.rank and not ledger.is_kept_out()))
        self._gathered, groups = time.time(), everyone.size // self.comm.size
        if ledger:
            self._digests = np.array([suite.digest(row) for row in suite.rows], np.uint64)
            self.pending = np.array(suite.rows)[~self._done()].tolist()[::-1]
        if everyone.is_root:
            log.info(
                f"{len(self.pending)} of {len(suite.rows)} rows to run in {suite.directory}, by "
                f"{groups} group(s) of {self.comm.size} rank(s)"
            )
        if lacks_locks:
            number = everyone.rank // self.comm.size
            self.pending = [row for row in self.pending if row % groups == number]
            warn(
                everyone,
                f"locks do not work in {suite.directory}, so each group gets a fixed share of the "
                "rows. Start only one job on them",
            )
        everyone.barrier()

    def _done(self) -> np.ndarray:
        return self.ledger.entries(self.suite.rows)["digest"] == self._digests

    def ended(self) -> int:
        """How many rows have finished, or have failed since this job began, in any job."""
        entries = self.ledger.entries(self.suite.rows)
        is_done, is_recent = entries["digest"] == self._digests, entries["ended"] > self.started
        return int(np.count_nonzero(is_done | is_recent))

    def work(self) -> None:
        """The first row is always begun, so that restarts cannot loop for ever."""
        seconds = -math.inf
        while not self.reason and (row := self.comm.on_root(self._next)) is not None:
            if seconds > 0:
                self.reason = self._reason_to_stop(min(seconds, LAST_START))
            clock = time.time()
            if not self.reason:
                self._run(row)
            seconds = time.time() - clock
            if self.everyone.is_root and time.time() > self._gathered + GATHER_SECONDS:
                with self._forgiving():
                    self._gather()

    def _reason_to_stop(self, within: float) -> str | None:
        """A signal may reach only one rank."""
        asked = self.comm.allgather((self.deadlines.request(), self.deadlines.within(within)))
        return next(
            (reason for kind in zip(*asked, strict=True) for reason in kind if reason), None
        )

    def _next(self) -> int | None:
        """Rows that others hold stay pending, as their job may stop before they finish."""
        for place in reversed(range(len(self.pending))):
            if self.ledger.take(row := self.pending[place]):
                del self.pending[place]
                ((digest, ended),) = self.ledger.entries(range(row, row + 1)).tolist()
                if digest != self.suite.digest(row) and (digest or ended <= self.started):
                    return row
                self.ledger.release(row)
        return None

    def _run(self, row: int) -> None:
        """A row that stops stays locked, so that no other group of this job goes on with it."""
        clock, cause = time.time(), None
        with diverted() as warnings:
            try:
                config = self.suite.config(row)
                team = Team.on(
                    Communicator(self.comm.mpi), self.node, **config.compute.model_dump()
                )
                request = self.deadlines.request
                is_finished = run_job(
                    config, True, False, team, clock, request, deadlines=self.deadlines
                )
            except Stalled:
                raise
            except (InputError, RunError) as error:
                cause = str(error)
            except Exception as error:
                if self.comm.size > 1:  # the other ranks would wait for this one
                    raise
                cause = f"{type(error).__name__}: {error}"
        for warning in [text for text in warnings if text not in self.said][:3]:
            self.said.add(warning)
            self._say(logging.WARNING, f"row {row}: {warning}")
        if cause is None and not is_finished:
            self.reason = self._reason_to_stop(math.inf) or "a row's stop file"
        elif self.ledger:
            with self._forgiving():
                self.ledger.note(row, 0 if cause is not None else self.suite.digest(row))
            self.ledger.release(row)
            self._report(row, cause, time.time() - clock)

    def _report(self, row: int, cause: str | None, seconds: float) -> None:
        if cause is not None:
            self.failures[row] = cause
            self._say(logging.WARNING, f"row {row} failed: {cause}")
        else:
            count = f"{self.ended()} of {len(self.suite.rows)}"
            self._say(logging.INFO, f"row {row} finished in {seconds:.1f} s ({count})", row=row)

    def _say(self, level: int, message: str, **extra: int) -> None:
        if self.comm.is_root:
            log.log(level, message, extra={"any_rank": True} | extra)

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        """For what one rank writes between rows. It is made up for when the suite is resumed."""
        try:
            yield
        except OSError as error:
            self._say(logging.WARNING, f"cannot write in {self.suite.directory}: {error}")

    def _gather(self) -> None:
        self._gathered = time.time()
        with self.ledger.exclusively():
            gather(self.suite, self.ledger)

    def conclude(self, outcomes: list[tuple[dict[int, str], str | None]]) -> bool:
        failures = dict(sorted(item for found, _ in outcomes for item in found.items()))
        reason = next((reason for _, reason in outcomes if reason), None)
        self.everyone.on_root(lambda: self._close(reason))
        if failures and not reason:
            listed = ", ".join(map(str, list(failures)[:20])) + ", ..." * (len(failures) > 20)
            row, cause = next(iter(failures.items()))
            raise RunError(
                f"{len(failures)} row(s) failed: {listed}. --resume tries them again. The cause "
                f"in row {row}: {cause}"
            )
        return reason is None

    def _close(self, reason: str | None) -> None:
        self._gather()
        if self.ledger.is_only_job():  # otherwise the others have yet to obey it
            (self.suite.directory / STOP_FILE).unlink(missing_ok=True)
        total, path = len(self.suite.rows), self.suite.directory / NAME
        log.info(f"{np.count_nonzero(self._done())} of {total} rows are finished: see {path}")
        if reason:
            log.info(f"stopped by {reason}: continue with --resume")
        elif others := total - self.ended():
            log.info(f"{others} row(s) are with other jobs")
