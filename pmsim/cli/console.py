"""What appears on the screen: plain lines, or a progress bar on a terminal."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ..parallel.communicator import Communicator
    from ..simulation import MainLoop

LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")

log = logging.getLogger("pmsim")


def is_root() -> bool:
    """True in exactly one process of a job, even if MPI is not running or not working."""
    from ..parallel.launch import launcher_rank, running_mpi

    mpi = running_mpi()
    if mpi:
        return mpi.COMM_WORLD.rank == 0
    return launcher_rank() == 0


def say(text: str = "") -> None:
    if is_root():
        click.echo(text)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "for_the_file") or not (is_root() or hasattr(record, "any_rank")):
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
def _without_lines(is_wanted: Callable[[Any], bool]) -> Iterator[None]:
    (lines,) = (handler for handler in log.handlers if isinstance(handler, _Lines))
    lines.addFilter(is_wanted)
    yield
    lines.removeFilter(is_wanted)


@contextmanager
def _bar(description: str, total: float, done: int = 0) -> Iterator[Callable[..., None]]:
    """Show a progress bar, and give a function that updates it."""
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left:"),
        progress.TimeRemainingColumn(),
        console=console.Console(force_terminal=True),
        speed_estimate_period=float("inf"),
    )
    task = bar.add_task(description, total=total, completed=done)
    bar.advance(task, 0)  # the first sample, from which the speed is measured
    with bar:
        bar.console.show_cursor()  # a launcher may kill this process before it could restore that
        yield partial(bar.update, task)


@contextmanager
def progress_bar(loop: "MainLoop") -> Iterator[None]:
    """Show the steps as a bar with the time left instead of as lines, if there is a terminal."""
    if not (is_root() and _reaches_a_terminal()):
        yield
        return
    costs = loop.plan.costs

    def advance(record: Any) -> bool:
        step = getattr(record, "step", None)
        if step:
            description = f"step {step.number}/{len(costs)}, z = {step.redshift:.3g}"
            update(description=description, advance=costs[step.number - 1])
        return step is None

    with _bar("starting", sum(costs[loop.steps_done :])) as update, _without_lines(advance):
        yield


@contextmanager
def work_bar(total: float) -> Iterator[Callable[[str, float], None]]:
    """Give advance(description, cost), which moves a bar. Without a terminal, it prints lines."""
    if is_root() and _reaches_a_terminal():
        with _bar("starting", total) as update:
            yield lambda description, cost: update(description=description, advance=cost)
        return
    done: dict[str, float] = {}

    def advance(description: str, cost: float) -> None:
        if description not in done and is_root():
            share = sum(done.values()) / total
            click.echo(f'pmsim: {share:.0%} done, running "{description}"', err=True)
        done[description] = done.get(description, 0.0) + cost

    yield advance


@contextmanager
def rows_bar(comm: "Communicator", ended: Callable[[], int], total: int) -> Iterator[None]:
    """Show a suite's rows as a bar. Rank 0 has rows of its own, so a thread does the counting."""
    with ExitStack() as stack:
        if comm.on_root(_reaches_a_terminal):
            stack.enter_context(_without_lines(lambda record: not hasattr(record, "row")))
            if comm.is_root:
                update = stack.enter_context(_bar("rows", total, ended()))
                over = threading.Event()

                def count() -> None:
                    is_last = False
                    while not is_last:
                        is_last = over.wait(0.5)
                        rows = ended()
                        update(description=f"{rows}/{total} rows", completed=rows)

                counter = threading.Thread(target=count, daemon=True)
                counter.start()
                stack.callback(counter.join)
                stack.callback(over.set)
        yield
