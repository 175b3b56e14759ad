"""The `pmsim` command and its exit statuses."""

import gc
import os
import resource
import sys
import time
import traceback
from typing import Any, NoReturn

import click

from ..errors import InputError, RunError, Stalled
from ..version import __version__
from .accuracy import accuracy
from .analyse import bispectrum, grid, halos, multipoles, plot, power
from .check import check, init
from .console import is_root, show_log
from .doctor import doctor
from .run import run, suite
from .stall import leave

FAILED = 1
BAD_INPUT = 2
LEAST_ADDRESS_SPACE = 800 << 20
OF_RUNS = (run, suite, init, check, accuracy, doctor)
OF_FILES = (power, multipoles, bispectrum, halos, grid, plot)


@click.group(
    commands=[*OF_RUNS, *OF_FILES],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="pmsim")
def pmsim() -> None:
    """Cosmological particle-mesh simulations that start at the Big Bang.

    Exit status: 0 finished, 2 bad input, 75 stopped and ready for --resume, 1 anything else.
    """


def main() -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # BLAS would start a thread for each core
    gc.set_threshold(100_000)  # or a fifth of the start-up goes on sweeping imported modules
    show_log()
    try:
        _require_address_space()
        status = pmsim.main(prog_name="pmsim", standalone_mode=False)
    except click.ClickException as error:
        status = _refuse(error.format_message(), BAD_INPUT, usage=error)
    except InputError as error:
        status = _refuse(str(error), BAD_INPUT)
    except Stalled as error:
        leave(error)
    except RunError as error:
        status = _refuse(str(error), FAILED)
    except click.Abort:
        _abort("pmsim: interrupted")
    except MemoryError:
        _abort("pmsim: error: out of memory. Use more nodes; `pmsim check` shows what is needed.")
    except Exception:
        _abort(traceback.format_exc())
    sys.exit(status or 0)


def _require_address_space() -> None:
    """Refuse so little address space that libraries would crash or hang as they load."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if 0 <= limit < LEAST_ADDRESS_SPACE:
        raise InputError(
            f"ulimit -v allows {limit >> 20} MiB of memory, but pmsim's libraries alone map "
            f"{LEAST_ADDRESS_SPACE >> 20} MiB. Raise that limit."
        )


def _running_mpi() -> Any:
    from ..parallel.launch import running_mpi

    return running_mpi()


def _refuse(message: str, status: int, usage: click.ClickException | None = None) -> int:
    """Print a message on one rank, and return the status. Every rank gets here with the same."""
    if is_root() and usage:
        usage.show()
    elif is_root():
        click.echo(f"pmsim: error: {message}", err=True)
    elif not _running_mpi():
        time.sleep(3)  # nothing else keeps the launcher from killing rank 0 before it has spoken
    return status


def _abort(message: str) -> NoReturn:
    """End the whole job after a failure of this rank alone, for which the others would wait."""
    click.echo(message, err=True)
    mpi = _running_mpi()
    if mpi:
        time.sleep(0.2)  # for the launcher to pass the message on
        mpi.COMM_WORLD.Abort(FAILED)
    sys.exit(FAILED)
