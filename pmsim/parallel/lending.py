"""Lends a team's ranks to a user's function, which may fail on some of them and not on others."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from .communicator import Communicator, Pending
from .team import DEFAULT_TEAM, Team

LOOK_SECONDS = 0.2  # between two looks for the alarm

_unfinished: list[Any] = []  # MPI may still write into the buffers of these requests


class Interrupted(BaseException):
    """Ends a wait for a rank that has failed. A user's `except Exception` lets it through."""


class LentCommunicator(Communicator):
    """A copy of some ranks, whose waits end when any of them has raised the alarm."""

    def __init__(self, original: Communicator, alarm: Path) -> None:
        super().__init__(original.mpi.Dup() if original.size > 1 else None)
        self.watchdog = original.watchdog
        self._alarm = alarm
        self._next_look = time.monotonic() + LOOK_SECONDS

    def interrupt(self) -> None:
        """End the waits of the other ranks."""
        if self.size > 1:
            self._alarm.touch()

    def wait(self, requests: list[Pending]) -> None:
        try:
            super().wait(requests)
        except Interrupted:
            _unfinished.append(requests)
            raise

    def idle(self) -> None:
        super().idle()
        if time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + LOOK_SECONDS
            if self._alarm.exists():
                raise Interrupted


@contextmanager
def lent(team: Team, alarm: Path) -> Iterator[Team]:
    """Give a team of the same ranks. Meanwhile it also serves all calls that name no `comm`.

    `alarm` is a path that all the ranks share. The block must catch its own exceptions.
    """
    team.comm.on_root(lambda: alarm.unlink(missing_ok=True))
    copy = replace(team, comm=LentCommunicator(team.comm, alarm), plans={})
    team.release()  # the copy plans its own FFTs
    token = DEFAULT_TEAM.set(copy)
    try:
        yield copy
    finally:
        DEFAULT_TEAM.reset(token)
    copy.release()
    team.comm.barrier()
    was_interrupted = team.comm.on_root(alarm.exists)
    if was_interrupted:  # messages may be on their way, so the communicator must stay
        with suppress(OSError):
            alarm.unlink()
    elif copy.comm.mpi:
        copy.comm.mpi.Free()
