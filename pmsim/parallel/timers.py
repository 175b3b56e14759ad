"""Where one rank's time goes."""

from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..backend import Backend

MOST_UNREAD = 4096  # intervals. A GPU is never so far behind, so reading the oldest costs no wait


class Timers:
    """Seconds spent in named sections. An inner section's time is not counted in the outer one.

    A GPU stamps the sections' ends when it comes to them, and nobody waits for that meanwhile.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._seconds: dict[str, float] = defaultdict(float)
        self._unread: deque[tuple[str, Any, Any]] = deque()  # a section, and two time stamps
        self._open: list[str] = []
        self._since: Any = None

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self._stamp()
        self._open.append(name)
        try:
            yield
        finally:
            self._stamp()
            self._open.pop()

    @property
    def current(self) -> str:
        return self._open[-1] if self._open else ""

    @property
    def seconds(self) -> dict[str, float]:
        self._read(len(self._unread))
        return self._seconds

    def _stamp(self) -> None:
        now = self._backend.time_stamp()
        if self._open:
            self._unread.append((self._open[-1], self._since, now))
        self._since = now
        if len(self._unread) > MOST_UNREAD:
            self._read(1)

    def _read(self, count: int) -> None:
        for _ in range(count):
            name, start, end = self._unread.popleft()
            self._seconds[name] += self._backend.seconds_between(start, end)
