"""The run's log file."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

log = logging.getLogger("pmsim")


class Logbook(logging.Handler):
    """Holds lines back until it is given a file: the directory is not ours before it is checked."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: list[str] = []
        self._path: Path | None = None

    def write_to(self, path: Path) -> None:
        self._path = path
        self.flush()

    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        self._lines.append(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {label}{record.getMessage()}\n")
        self.flush()

    def flush(self) -> None:
        if self._path and self._lines:
            # A full disk is reported by the write that matters, not by the log.
            with suppress(OSError), self._path.open("a", errors="backslashreplace") as file:
                file.writelines(self._lines)
            self._lines.clear()


@contextmanager
def logbook(keeps_lines: bool = True) -> Iterator[Logbook]:
    book = Logbook()
    level = log.level
    book.setLevel(logging.NOTSET if keeps_lines else logging.CRITICAL)
    # Without a handler of the caller's, Python's fallback must go on showing warnings.
    handlers = [book] if log.hasHandlers() or not logging.lastResort else [book, logging.lastResort]
    log.setLevel(logging.INFO)
    for handler in handlers:
        log.addHandler(handler)
    try:
        yield book
    finally:
        log.setLevel(level)
        for handler in handlers:
            log.removeHandler(handler)


class _Diversion(logging.Handler):
    def __init__(self, usual: list[logging.Handler]) -> None:
        super().__init__()
        self.usual = usual
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.warnings.append(record.getMessage())
        elif hasattr(record, "aside"):
            for handler in self.usual:
                if record.levelno >= handler.level:
                    handler.handle(record)


@contextmanager
def diverted() -> Iterator[list[str]]:
    """Keep the log off the screen, but for asides. The list collects the warnings."""
    diversion = _Diversion(log.handlers)
    propagates = log.propagate
    log.handlers = [diversion]
    log.propagate = False
    try:
        yield diversion.warnings
    finally:
        log.handlers = diversion.usual
        log.propagate = propagates
