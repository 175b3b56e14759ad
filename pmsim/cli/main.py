"""The `pmsim` command and its exit statuses."""

import gc
import os
import sys
import time
import traceback
from typing import NoReturn

import click

from ..errors import InputError, RunError
from ..version import __version__
from .analyse import bispectrum, grid, halos, multipoles, plot, power
from .check import check, init
from .console import is_spokesman, show_log
from .doctor import doctor
from .run import run

FAILED, BAD_INPUT = 1, 2


@click.group(
    commands=[run, init, check, doctor, power, multipoles, bispectrum, halos, grid, plot],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="pmsim")
def pmsim() -> None:
    """Cosmological particle-mesh simulations that start at the Big Bang.

    Exit status: 0 finished, 2 bad input, 75 stopped with a checkpoint, 1 anything else.
    """


def main() -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # BLAS would start a thread for each core
    gc.set_threshold(100_000)  # or a fifth of the start-up goes on sweeping imported modules
    show_log()
    try:
        status = pmsim.main(prog_name="pmsim", standalone_mode=False)
    except click.ClickException as error:
        status = _refuse(error.format_message(), BAD_INPUT, usage=error)
    except InputError as error:
        status = _refuse(str(error), BAD_INPUT)
    except RunError as error:
        status = _refuse(str(error), FAILED)
    except click.Abort:
        _abort("pmsim: interrupted")
    except MemoryError:
        _abort("pmsim: error: out of memory. Use more nodes; `pmsim check` shows what is needed.")
    except Exception:
        _abort(traceback.format_exc())
    sys.exit(status or 0)


def _refuse(message: str, status: int, usage: click.ClickException | None = None) -> int:
    """Every rank gets here with the same message, and one of them prints it."""
    if is_spokesman() and usage:
        usage.show()
    elif is_spokesman():
        click.echo(f"pmsim: error: {message}", err=True)
    elif "mpi4py.MPI" not in sys.modules or sys.modules["mpi4py.MPI"].COMM_WORLD.size == 1:
        time.sleep(3)  # nothing else keeps the launcher from killing rank 0 before it has spoken
    return status


def _abort(message: str) -> NoReturn:
    """This rank alone has failed, and the others would wait for it for ever."""
    click.echo(message, err=True)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        time.sleep(0.2)  # for the launcher to pass the message on
        mpi.COMM_WORLD.Abort(FAILED)
    sys.exit(FAILED)
