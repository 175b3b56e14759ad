"""What appears on the screen: plain lines, or a progress bar on a terminal."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ..simulation import MainLoop

LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")

log = logging.getLogger("pmsim")


def is_root() -> bool:
    """True in exactly one process of a job, even if MPI is not running or not working."""
    from ..parallel.launch import launcher_rank, running_mpi

    if mpi := running_mpi():
        return mpi.COMM_WORLD.rank == 0
    return launcher_rank() == 0


def say(text: str = "") -> None:
    if is_root():
        click.echo(text)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not (is_root() or hasattr(record, "any_rank")):
            return
        # print finds the streams anew, so that lines land above a progress bar.
        if record.levelno > logging.INFO:
            print(f"pmsim: warning: {record.getMessage()}", file=sys.stderr, flush=True)
        elif hasattr(record, "aside"):  # it must not get into a table that is being printed
            print(f"pmsim: {record.getMessage()}", file=sys.stderr, flush=True)
        else:
            with suppress(BrokenPipeError):  # the run matters more than its audience
                print(record.getMessage(), flush=True)


def show_log() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log.addHandler(_Lines())
    log.setLevel(logging.INFO)


def _reaches_a_terminal() -> bool:
    """Wherever the output ends up, MPICH gives its ranks a pipe and Open MPI a terminal."""
    import psutil

    with suppress(psutil.Error, OSError):
        parent = psutil.Process().parent()
        while parent and parent.name() == "hydra_pmi_proxy":
            parent = parent.parent()
        if parent and parent.name().startswith(LAUNCHERS):
            target = Path(f"/proc/{parent.pid}/fd/1").readlink()
            return str(target).startswith(("/dev/pts/", "/dev/tty"))
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_RANK" not in os.environ


@contextmanager
def progress_bar(loop: "MainLoop") -> Iterator[None]:
    """On a terminal, show the steps as a bar with the time left instead of as lines."""
    if not (is_root() and _reaches_a_terminal()):
        yield
        return
    from rich import console, progress

    costs = [loop.plan.forces[step.stage].cost for step in loop.plan.steps]
    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left:"),
        progress.TimeRemainingColumn(),
        console=console.Console(force_terminal=True),
        speed_estimate_period=float("inf"),
    )
    task = bar.add_task("starting", total=sum(costs[loop.steps_done :]))
    bar.advance(task, 0)  # the first sample, from which the speed is measured

    def advance(record: Any) -> bool:
        if step := getattr(record, "step", None):
            bar.update(
                task, description=f"step {step.number}/{len(costs)}, z = {step.redshift:.3g}"
            )
            bar.advance(task, costs[step.number - 1])
        return step is None

    (lines,) = (handler for handler in log.handlers if isinstance(handler, _Lines))
    lines.addFilter(advance)
    with bar:
        bar.console.show_cursor()  # a launcher may kill this process before it could restore that
        yield
