"""Schedule a suite's runs without a coordinator.

Each group of ranks runs the next simulation whose directory it can lease.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from ..files.leases import POLL, Holder, Lease
from .ledger import Ledger
from .rows import FAILURE, Suite

MOST_FAILED_ATTEMPTS = 2


class Scheduler:
    """The rows of one group, on its first rank.

    A row during which a job has died is a suspect, and waits until the others are done. The rows of
    a job's other groups die with the culprit. So only a row that has also died alone is given up.
    """

    def __init__(
        self,
        suite: Suite,
        ledger: Ledger,
        ranks: int,
        started: float,
        is_stopping: Callable[[], Any],
    ) -> None:
        self.suspects: dict[int, int] = {}  # with the number of their failed attempts
        self.failures: dict[int, str] = {}  # with their causes
        self.leases: dict[int, Lease] = {}
        self._suite = suite
        self._ledger = ledger
        self._ranks = ranks
        self._started = started
        self._is_stopping = is_stopping
        self._watched: dict[int, Lease] = {}  # those of others, which may die
        self._pending: deque[int] = deque()
        self._held: list[int] = []  # by others, whose job may die before they finish
        self._takes_suspects = False
        self._is_alone = False

    def offer(self, rows: Iterable[int], takes_suspects: bool, is_alone: bool) -> None:
        """Begin a round. `is_alone` if no other group of this job runs a row during it."""
        self._pending = deque(rows)
        self._held = []
        self._takes_suspects = takes_suspects
        self._is_alone = is_alone

    def next(self) -> int | None:
        """Lease a row of this round. Returns None once all have ended, or are with the living."""
        while self._pending:
            row = self._pending.popleft()
            if self._try(row) is not None:
                self._held.append(row)
            elif row in self.leases:
                return row
        while self._held and not self._is_stopping():
            for row in list(self._held):
                if self._try(row) is not Holder.UNKNOWN:
                    self._held.remove(row)
                if row in self.leases:
                    return row
            time.sleep(POLL if self._held else 0)
        return None

    def finish(self, row: int) -> None:
        lease = self.leases.pop(row)
        with suppress(OSError):  # the ledger is only a hint
            (lease.folder / FAILURE).unlink(missing_ok=True)
            lease.forget_failed_attempts()
            self._ledger.note_finished(row, self._suite.digest(row), self._suite.recorded_at(row))
        lease.release()

    def fail(self, row: int, cause: str) -> None:
        self.failures[row] = cause
        with suppress(OSError):  # a full disk may be the cause
            self._ledger.note_failed(row)
            (self._suite.folder(row) / FAILURE).write_text(f"{cause}\n", errors="replace")
        self._release(row)

    def close(self) -> None:
        """Give up the rows that have stopped, or have not begun."""
        for row in list(self.leases):
            self._release(row)

    def _release(self, row: int) -> None:
        lease = self.leases.pop(row, None)
        if lease:
            lease.release()
            with suppress(OSError):  # unless it is empty
                lease.folder.rmdir()

    def _has_ended(self, row: int) -> bool:
        """Whether it is finished, or has failed since this job began."""
        ((digest, ended),) = self._ledger.entries(range(row, row + 1)).tolist()
        return digest == self._suite.digest(row) or (not digest and ended > self._started)

    def _try(self, row: int) -> Holder | None:
        """Lease the row if it is to run now. Returns what is known of any other holder."""
        if self._has_ended(row):
            return None
        lease = self._watched.pop(row, None) or Lease(self._suite.folder(row))
        try:
            lease.folder.mkdir(exist_ok=True)
            holder = lease.try_to_take()
            if holder:
                self._watched[row] = lease
                return holder
            self.leases[row] = lease
            attempt = self._attempt(row)
            failed_attempts = lease.failed_attempts()
            lease.announce(attempt | {"alone": self._is_alone})
        except FileNotFoundError:  # another group has just given up the empty folder
            return Holder.UNKNOWN
        except OSError as error:
            self.fail(row, f"cannot write in {lease.folder}: {error.strerror}. Check the disk")
            return None
        if self._has_ended(row):
            self._release(row)
        else:
            self._judge(row, attempt, failed_attempts)
        return None

    def _attempt(self, row: int) -> dict[str, Any]:
        """The facts that make one try at a row like another.

        One that got further was not in vain.
        """
        checkpoints = self._suite.run_directory(row).checkpoints.newest_first()
        newest = checkpoints[0].name if checkpoints else None
        return {"digest": self._suite.digest(row), "ranks": self._ranks, "checkpoint": newest}

    def _judge(
        self, row: int, attempt: dict[str, Any], failed_attempts: list[dict[str, Any]]
    ) -> None:
        """Give up the lease on a row that is not to run now, because jobs have died during it."""
        alike = [failed for failed in failed_attempts if attempt.items() <= failed.items()]
        if len(alike) >= MOST_FAILED_ATTEMPTS and any(failed["alone"] for failed in alike):
            self.fail(
                row,
                f"it has killed its job {len(alike)} times, perhaps for lack of memory, and is "
                "skipped. To try it again, raise --ranks-per-run, or remove "
                f"{self._suite.folder(row)}",
            )
        elif failed_attempts and not self._takes_suspects:
            self.suspects[row] = len(alike)
            self._release(row)
