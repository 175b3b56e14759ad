"""Leases on a directory, which hold also where file locks are local to a node or do not work.

The library filelock provides them. A lease is a file that names its holder, who touches it every
few seconds. Another process takes it over at once if it can see that the holder has died, and
otherwise when the file has not been touched for a while.
"""

import json
import logging
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path
from typing import Any

from filelock import SoftFileLease, Timeout

from ..errors import RunError

BEAT = 2.0  # seconds between a holder's signs of life
SILENCE = 30.0  # seconds without any, after which a holder counts as dead
POLL = 0.1

log = logging.getLogger("pmsim")


class Holder(Enum):
    ALIVE = "seen to touch its file"
    UNKNOWN = "not yet watched for long enough"


class Lease:
    """The sole right to write to a directory. It learns of another holder by trying repeatedly."""

    def __init__(self, folder: Path, name: str = ".pmsim-lease") -> None:
        self.folder = folder
        self._path = folder / name
        self._file_lease = SoftFileLease(
            self._path, lease_duration=SILENCE, heartbeat_interval=BEAT, thread_local=False
        )
        self._touched: int | None = None  # the time of the holder's file, at the last try
        self._attempt = folder / f".pmsim-death-{uuid.uuid4().hex[:12]}"

    def try_to_take(self) -> Holder | None:
        """Try once. Returns None on success, and else what is known of the holder."""
        with suppress(Timeout):
            self._file_lease.acquire(blocking=False)
            return None
        before = self._touched
        # Opening a file makes NFS ask its server, and fails if the holder has just removed it.
        with suppress(OSError), self._path.open("rb") as file:
            self._touched = os.fstat(file.fileno()).st_mtime_ns
        return Holder.UNKNOWN if before in (None, self._touched) else Holder.ALIVE

    def take(self, waits_for_the_living: bool = False) -> bool:
        """Take the lease, or return False if a living process has it. Waits until it can tell."""
        for tries, holder in enumerate(iter(self.try_to_take, None)):
            if holder is Holder.ALIVE and not waits_for_the_living:
                return False
            if tries == round(3 * BEAT / POLL):
                log.info(
                    f"waiting up to {SILENCE:.0f} s to see if the last job in {self.folder} is dead"
                )
            time.sleep(POLL)
        return True

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lease for brief work, for which others wait."""
        self.take(waits_for_the_living=True)
        try:
            yield
        finally:
            self.release()

    def require(self) -> None:
        """Refuse to go on if another process has taken this one for dead."""
        owner = self._file_lease.owner
        if self._file_lease.is_locked and not (owner and owner.token == self._file_lease.token):
            raise RunError(
                f"another job has taken over {self.folder}, as this one gave no sign of life for "
                f"{SILENCE:.0f} s. Leave the work to that job."
            )

    def release(self, as_failed: bool = False) -> None:
        if self._file_lease.is_locked and not as_failed:
            self._attempt.unlink(missing_ok=True)
        self._file_lease.release()

    def announce(self, attempt: dict[str, Any]) -> None:
        """Note what the holder is about to try.

        Unless it releases the lease, that attempt has failed.
        """
        self._attempt.write_text(json.dumps({"attempt": attempt}))

    def failed_attempts(self) -> list[dict[str, Any]]:
        """What each holder that died here was about to try."""
        found = []
        for path in self.folder.glob(".pmsim-death-*"):
            with suppress(OSError, ValueError, KeyError):  # it may have died while writing
                found.append(json.loads(path.read_text())["attempt"])
        return [attempt for attempt in found if attempt]

    def forget_failed_attempts(self) -> None:
        for path in self.folder.glob(".pmsim-death-*"):
            path.unlink(missing_ok=True)


def any_alive(paths: list[Path]) -> bool:
    """Whether any of these leases has a living holder. Those of the dead are removed."""
    leases = [Lease(path.parent, path.name) for path in paths]
    while leases:
        for lease in list(leases):
            holder = lease.try_to_take()
            if holder is Holder.ALIVE:
                return True
            if holder is None:
                lease.release()
                leases.remove(lease)
        time.sleep(POLL)
    return False
