"""Decides when to write a checkpoint, and when to stop."""

import math
import os
import re
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from ..config.tables import Checkpoint
from ..parallel.communicator import Communicator

SAFETY = 1.5  # a step or a write may take this much longer than the last one
SLOW_DISK = 1e8  # bytes a second, assumed until a write has been timed
SLURM_MARGIN = 15.0  # seconds, for ending the job step and requeueing
SLURM_LIMIT = "the SLURM time limit"
GRACE = 300.0  # seconds


class Deadlines:
    """The times at which the job must end.

    `request` names a signal if one came. `started` is a `time.time()`.
    """

    def __init__(
        self,
        settings: Checkpoint,
        comm: Communicator,
        request: Callable[[], str | None],
        started: float,
    ) -> None:
        self.request = request
        self._told = math.inf
        self._slurm = time.time() + comm.on_root(slurm_time_left) - SLURM_MARGIN
        self._wished = started + 60 * (settings.max_minutes or math.inf)

    def within(self, seconds: float) -> str | None:
        """The name of one that comes so soon."""
        limits = {"max_minutes": self._wished, SLURM_LIMIT: self._slurm}
        return next((name for name, end in limits.items() if time.time() + seconds > end), None)

    def overdue(self) -> str | None:
        """A reason to give up waiting for other ranks, and with that any checkpoint to come.

        Under SLURM the job has until its limit. Elsewhere nobody says how long it has, so it gets
        a period of grace after max_minutes or a signal to end. SIGUSR1 sets no limit.
        """
        now = time.time()
        signal = self.request()
        if self._slurm < math.inf:
            return SLURM_LIMIT if now > self._slurm else None
        if signal in ("SIGTERM", "SIGINT"):
            self._told = min(self._told, now)
        if now > min(self._told, self._wished) + GRACE:
            return signal if self._told < self._wished else "max_minutes"
        return None


class Limits:
    """Rank 0 keeps the time, so that all ranks decide alike."""

    def __init__(
        self,
        settings: Checkpoint,
        comm: Communicator,
        stop_file: Path,
        deadlines: Deadlines,
        checkpoint_bytes: int,
    ) -> None:
        self._settings = settings
        self._comm = comm
        self._stop_file = stop_file
        self._deadlines = deadlines
        self._last_checkpoint = time.time()
        self._write_seconds = checkpoint_bytes / min(SLOW_DISK * comm.size, 20 * SLOW_DISK)

    def note_checkpoint(self, seconds: float) -> None:
        self._last_checkpoint = time.time()
        self._write_seconds = seconds

    def decide(self, step: int, step_seconds: float, output_next: bool) -> tuple[bool, str | None]:
        """Decide after a step whether to write a checkpoint. Also returns any reason to stop."""
        settings = self._settings
        now = time.time()
        due = bool(settings.every_steps) and step % settings.every_steps == 0
        reason = self._deadlines.request()
        if self._comm.is_root:
            due |= 0 < 60 * settings.every_minutes <= now - self._last_checkpoint
            # An output costs about a step for its spectrum and a checkpoint for its snapshot.
            ahead = SAFETY * (step_seconds + self._write_seconds) * (2 if output_next else 1)
            ahead += self._write_seconds * due
            near = self._deadlines.within(ahead)
            reason = reason or ("the stop file" if self._stop_file.exists() else near)
        due, stopping = self._comm.max([int(due), int(reason is not None)])
        reason = next(filter(None, self._comm.allgather(reason))) if stopping else None
        return bool(due or stopping), reason


def slurm_time_left() -> float:
    """Seconds until this SLURM job ends; infinite outside SLURM or without a limit."""
    job = os.environ.get("SLURM_JOB_ID")
    if not job:
        return math.inf
    task = os.environ.get("SLURM_ARRAY_TASK_ID")
    if task:  # one task's own ID names the whole array
        job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{task}"
    try:
        command = ["squeue", "-h", "-j", job, "-o", "%L"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        answer = ""
    found = re.match(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)\s*$", answer, re.MULTILINE)
    if found:
        days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds
    end = os.environ.get("SLURM_JOB_END_TIME", "")  # only newer SLURMs set it
    return int(end) - time.time() if end.isdigit() else math.inf
