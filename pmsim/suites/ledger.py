"""One small file through which groups and jobs share out the rows, with no manager.

Whoever runs a row holds a lock on its entry, which the operating system lifts however the process
ends. The entries only spare a look into each row's folder: without them, nothing is run again.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ..job.directory import unwritable

NAME = ".pmsim-suite"
ENTRY = np.dtype([("digest", "<u8"), ("ended", "<f8")])  # the digest is 0 unless it finished
JOBS, DIRECTORY = 0, 1  # the bytes whose locks stand for those, before the first entry


class Ledger:
    """Locks belong to the process, and go when it closes the file by any descriptor."""

    def __init__(self, directory: Path) -> None:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._file = os.open(directory / NAME, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise unwritable(directory, error) from None

    def close(self) -> None:
        os.close(self._file)

    def entries(self, rows: range | None = None) -> np.ndarray:
        """By default, of all rows up to the last that has ended."""
        rows = rows or range(os.fstat(self._file).st_size // ENTRY.itemsize - 1)
        size = len(rows) * ENTRY.itemsize
        return np.frombuffer(os.pread(self._file, size, _at(rows.start)).ljust(size, b"\0"), ENTRY)

    def note(self, row: int, digest: int) -> None:
        """That the row has ended: finished with this digest, or failed with 0."""
        os.pwrite(self._file, np.array((digest, time.time()), ENTRY).tobytes(), _at(row))

    def forget(self, row: int) -> None:
        os.pwrite(self._file, bytes(ENTRY.itemsize), _at(row))

    def take(self, row: int) -> bool:
        return self._lock(_at(row), ENTRY.itemsize, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def release(self, row: int) -> None:
        self._lock(_at(row), ENTRY.itemsize, fcntl.LOCK_UN)

    def is_only_job(self) -> bool:
        """From now on this counts as one of the suite's jobs, until the file is closed."""
        is_alone = self._lock(JOBS, 1, fcntl.LOCK_EX | fcntl.LOCK_NB)
        self._lock(JOBS, 1, fcntl.LOCK_SH)
        return is_alone

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """For work on the whole directory. Other jobs wait."""
        self._lock(DIRECTORY, 1, fcntl.LOCK_EX)
        try:
            yield
        finally:
            self._lock(DIRECTORY, 1, fcntl.LOCK_UN)

    def is_kept_out(self) -> bool:
        """While another process is within `exclusively`, this shows whether locks work."""
        if not self._lock(DIRECTORY, 1, fcntl.LOCK_EX | fcntl.LOCK_NB):
            return True
        self._lock(DIRECTORY, 1, fcntl.LOCK_UN)
        return False

    def _lock(self, start: int, length: int, how: int) -> bool:
        """False if another process holds it. A file system without locks grants all."""
        with suppress(OSError):
            try:
                fcntl.lockf(self._file, how, length, start)
            except (BlockingIOError, PermissionError):
                return False
        return True


def _at(row: int) -> int:
    return (row + 1) * ENTRY.itemsize
