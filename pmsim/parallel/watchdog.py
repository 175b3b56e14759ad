"""Notice when a rank has waited so long for the others that one of them must be lost."""

import logging
import math
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..errors import Stalled

WARN_SECONDS = 30.0  # each limit is at least this, and some multiple of the longest wait so far
END_SECONDS = 3600.0
ASKED_SECONDS = 10.0  # once the job's time is up
SLOW_DISK = 6  # times as long while files are being written or read
LONGEST_TICK = 1.0  # a longer gap means that this process itself was suspended

log = logging.getLogger("pmsim")


@dataclass
class Watchdog:
    rank: int
    deadline: float | None  # in seconds, if the user set one
    section: Callable[[], str]  # of the timers: what this rank is doing
    overdue: Callable[[], str | None]  # names the limit once the job's time is up
    speaks: bool = True  # a few ranks on each host are enough
    longest: float = 0.0  # of the waits that ended
    stall: Stalled | None = None

    def polls(self, waiting_for: Callable[[], str]) -> Iterator[None]:
        """Yield for as long as one wait may go on. Close the generator when the wait is over."""
        waited = 0.0
        before = time.monotonic()
        warned = False
        try:
            while self.stall is None:
                yield
                now = time.monotonic()
                waited = waited + min(now - before, LONGEST_TICK)
                before = now
                if waited < min(ASKED_SECONDS, self.deadline or math.inf):
                    continue
                time.sleep(1e-3)
                if not warned and waited > max(WARN_SECONDS, 10 * self.longest) and self.speaks:
                    warned = True
                    message = self._describe(waited, waiting_for())
                    log.warning(
                        f"{message}; see checkpoint.stall_minutes", extra={"any_rank": True}
                    )
                reason = self._reason_to_end(waited)
                if reason:
                    self.stall = Stalled(
                        f"{self._describe(waited, waiting_for())}, and ends the job because of "
                        f"{reason}. Check the hosts and the network, then continue with --resume."
                    )
            raise self.stall
        finally:
            self.longest = max(self.longest, waited)

    def _reason_to_end(self, waited: float) -> str | None:
        patience = SLOW_DISK if self.section() == "io" else 1
        if waited > (self.deadline or patience * max(END_SECONDS, 20 * self.longest)):
            return "checkpoint.stall_minutes"
        overdue = self.overdue()  # at every poll, as a period of grace runs from the first
        return overdue if waited > patience * max(ASKED_SECONDS, 3 * self.longest) else None

    def _describe(self, waited: float, others: str) -> str:
        where = f" in {self.section()}" if self.section() else ""
        who = f"rank {self.rank} on {socket.gethostname()}"
        return f"{who} has waited {waited:.0f} s for {others}{where}"
