"""Share a team's ranks with a user's function, which may fail on only some of them."""

import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import RunError
from ..parallel.communicator import Communicator, Pending
from ..parallel.team import DEFAULT_TEAM, Team

LOOK_SECONDS = 0.2  # between two looks for the alarm
ALONE_SECONDS = 5.0  # for which rank 0 goes on waiting when all the others have returned
RETURNED = 32_101  # the tag of a message that no function of a user's is likely to share

_unfinished: list[Any] = []  # MPI may still write into the buffers of these requests


class Interrupted(BaseException):
    """Ends a wait for a rank that has failed. A user's `except Exception` lets it through."""


class SharedCommunicator(Communicator):
    """A copy of some ranks, whose waits end when any of them has raised the alarm."""

    def __init__(self, original: Communicator, alarm: Path) -> None:
        super().__init__(original.mpi.Dup() if original.size > 1 else None)
        self.watchdog = original.watchdog
        self._alarm = alarm
        self._next_look = time.monotonic() + LOOK_SECONDS
        self._original = original
        self._alone_since: float | None = None
        self._returns: list[Pending] = []  # on rank 0, a message from each rank that has returned
        if self.is_root:
            others = range(1, self.size)
            self._returns = [original.receive(np.empty(1), rank, RETURNED) for rank in others]

    def give_back(self) -> None:
        """Tell rank 0 that this rank has returned. Rank 0 waits for all of them."""
        original = self._original
        original.wait(self._returns if self.is_root else [original.send(np.zeros(1), 0, RETURNED)])

    def interrupt(self) -> None:
        """End the waits of the other ranks."""
        if self.size > 1:
            self._alarm.touch()

    def wait(self, requests: list[Pending]) -> None:
        self._alone_since = None
        try:
            super().wait(requests)
        except (Interrupted, RunError):
            _unfinished.append(requests)
            raise

    def idle(self) -> None:
        super().idle()
        if time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + LOOK_SECONDS
            if self._alarm.exists():
                raise Interrupted
            if self.is_root:
                self._require_company()

    def _require_company(self) -> None:
        if not all(piece.Test() for message in self._returns for piece in message.requests):
            return
        self._alone_since = self._alone_since or time.monotonic()
        if time.monotonic() > self._alone_since + ALONE_SECONDS:
            raise RunError("only rank 0 made this call of pmsim's. Make it on every rank.")


@contextmanager
def shared(team: Team, alarm: Path) -> Iterator[Team]:
    """Give a team of the same ranks. Meanwhile it also serves all calls that name no `comm`.

    `alarm` is a path that all the ranks share. The block must catch its own exceptions.
    """
    team.comm.on_root(lambda: alarm.unlink(missing_ok=True))
    comm = SharedCommunicator(team.comm, alarm)
    copy = replace(team, comm=comm, plans={})
    team.release()  # the copy plans its own FFTs
    token = DEFAULT_TEAM.set(copy)
    try:
        yield copy
    finally:
        DEFAULT_TEAM.reset(token)
    copy.release()
    comm.give_back()
    was_interrupted = team.comm.on_root(alarm.exists)
    if was_interrupted:  # messages may be on their way, so the communicator must stay
        with suppress(OSError):
            alarm.unlink()
    elif comm.mpi:  # a state that the user has kept still needs it
        weakref.finalize(comm, comm.mpi.Free).atexit = False
