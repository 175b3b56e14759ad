"""Record in one small file which rows have ended, to spare a look into each row's folder.

The ledger is only a hint. The folders are the truth, and without it nothing is lost or run again.
"""

import os
import time
from pathlib import Path

import numpy as np

from ..job.directory import unwritable

NAME = ".pmsim-suite"
ENTRY = np.dtype([("digest", "<u8"), ("ended", "<f8")])  # the digest is 0 unless it finished


class Ledger:
    def __init__(self, directory: Path) -> None:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._file = os.open(directory / NAME, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise unwritable(directory, error) from None

    def close(self) -> None:
        os.close(self._file)

    def entries(self, rows: range | None = None) -> np.ndarray:
        """The entries of these rows, or by default of all up to the last that has ended."""
        rows = rows or range(os.fstat(self._file).st_size // ENTRY.itemsize - 1)
        size = len(rows) * ENTRY.itemsize
        return np.frombuffer(os.pread(self._file, size, _at(rows.start)).ljust(size, b"\0"), ENTRY)

    def note_finished(self, row: int, digest: int, recorded_at: float) -> None:
        """The entry holds for as long as the row's record has the time `recorded_at`."""
        self._write(row, digest, recorded_at)

    def note_failed(self, row: int) -> None:
        self._write(row, 0, time.time())

    def forget(self, row: int) -> None:
        self._write(row, 0, 0.0)

    def _write(self, row: int, digest: int, ended: float) -> None:
        os.pwrite(self._file, np.array((digest, ended), ENTRY).tobytes(), _at(row))


def _at(row: int) -> int:
    return (row + 1) * ENTRY.itemsize
