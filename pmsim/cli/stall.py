"""Ends a job in which a rank has waited too long for the others."""

import os
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import click

from ..errors import Stalled
from .console import LAUNCHERS
from .run import STOPPED

KILL_IF_STUCK = 'for n in $(seq 10); do sleep 1; kill -0 "$0" || exit; done; kill -KILL "$0"'


def leave(stall: Stalled) -> NoReturn:
    """Exit without a word to MPI, whose abort would itself wait for a lost host.

    The launcher kills the ranks that do not answer, and may report their status instead of ours. So
    the SLURM templates name a file in PMSIM_STALLED, which tells them to requeue.
    """
    click.echo(f"pmsim: error: {stall}", err=True)
    marker = os.environ.get("PMSIM_STALLED")
    if marker:
        touch = threading.Thread(target=Path(marker).touch, daemon=True)  # the disk may hang too
        touch.start()
        touch.join(10)
    _watch_launcher()
    time.sleep(2)  # for the other ranks to speak, and the launcher to pass it on
    os._exit(STOPPED)


def _watch_launcher() -> None:
    """Give our mpirun, which also waits for the lost host, ten seconds to end if it runs here."""
    import psutil

    with suppress(psutil.Error, OSError, StopIteration):
        launcher = next(p for p in psutil.Process().parents() if p.name().startswith(LAUNCHERS))
        subprocess.Popen(
            ["sh", "-c", KILL_IF_STUCK, str(launcher.pid)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
