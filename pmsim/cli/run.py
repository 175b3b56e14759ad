"""`pmsim run` and `pmsim suite`."""

import os
import shlex
import signal
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import TYPE_CHECKING, Any

import click

from . import options
from .console import is_root, log, progress_bar, rows_bar

if TYPE_CHECKING:
    from ..config.schema import Config

STOPPED = 75


class _Signals:
    """Turns SIGUSR1, SIGTERM and Ctrl-C into a request to stop after this step."""

    def __init__(self) -> None:
        self._received: str | None = None
        self._last_interrupt = float("inf")

    def catch(self) -> None:
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._note)

    def request(self) -> str | None:
        return self._received

    def _note(self, number: int, _: Any) -> None:
        if number == signal.SIGINT:
            # One key press can arrive twice: from the terminal, and passed on by the launcher.
            if time.monotonic() - self._last_interrupt > 0.5:
                raise KeyboardInterrupt
            if self._received is None and is_root():  # print is not safe in a handler
                os.write(2, b"\npmsim: stopping after this step; press Ctrl-C again to abort\n")
            self._last_interrupt = time.monotonic()
        self._received = signal.Signals(number).name


def _warn_if_in_another_run(params: str, directory: str) -> None:
    from ..files.paths import expanded
    from ..job.directory import RECORD

    folder = expanded(params, "the parameter file").parent
    if (folder / RECORD).exists() and folder.resolve() != expanded(
        directory, "output.directory"
    ).resolve():
        log.warning(
            f"{params} lies in the run {folder}, but its output.directory is {directory}. To "
            f"continue the run there, add --set output.directory={shlex.quote(str(folder))}"
        )


def _launch(params: str, changes: tuple[str, ...], signals: _Signals) -> tuple["Config", Any]:
    """Start MPI, and read the parameters on rank 0. Also returns the ranks."""
    signals.catch()
    # They are caught again, since MPICH takes SIGUSR1 for itself when it starts.
    return options.load_on_ranks(params, changes, once_started=signals.catch)


@click.command()
@options.parameter_file
@options.settings
@click.option("--resume", is_flag=True, help="Continue the run if it has begun, and else start it.")
@click.option("--overwrite", is_flag=True, help="Replace the run in the output directory.")
def run(params: str, changes: tuple[str, ...], resume: bool, overwrite: bool) -> int:
    """Run a simulation, alone or under mpirun or srun.

    Ctrl-C stops it with a checkpoint after the current step. A second one ends it at once.
    """
    started = time.time()
    signals = _Signals()
    config, comm = _launch(params, changes, signals)
    from ..job.job import run_job

    comm.on_root(lambda: _warn_if_in_another_run(params, config.output.directory))
    with ExitStack() as display:

        def on_start(loop: Any) -> None:
            signals.catch()  # mpi4py-fft starts MPI even in a lone process
            display.enter_context(progress_bar(loop))

        finished = run_job(
            config,
            resume,
            overwrite,
            comm=None,
            started=started,
            request=signals.request,
            on_start=on_start,
        )
    return 0 if finished else STOPPED


@click.command()
@options.parameter_file
@options.settings
@options.of_a_suite
@click.option(
    "--resume", is_flag=True, help="Continue or join the suite if it has begun, and else start it."
)
@click.option("--overwrite", is_flag=True, help="Replace these rows in the output directory.")
def suite(params: str, changes: tuple[str, ...], table: str | None, **chosen: Any) -> int:
    """Run a simulation for each row of a table, or each seed.

    TABLE is CSV or columns of text, with a key such as cosmology.omega_m over each column. Row 7
    runs in 0007/ of the output directory, and suite.hdf5 there gathers the results. Several jobs
    with --resume can work on one suite at once.
    """
    started = time.time()
    signals = _Signals()
    config, comm = _launch(params, changes, signals)
    from ..suites.rows import Options
    from ..suites.work import run_suite

    def display(ended: Callable[[], int], total: int) -> AbstractContextManager[None]:
        signals.catch()  # mpi4py-fft starts MPI even in a lone process
        return rows_bar(comm, ended, total)

    finished = run_suite(
        config,
        table,
        options=Options(**chosen),
        mpi=None,
        started=started,
        request=signals.request,
        display=display,
    )
    return 0 if finished else STOPPED
