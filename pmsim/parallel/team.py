"""A team: the ranks that work on one problem, each with its back end and its timers."""

from __future__ import annotations

import gc
import logging
import os
import weakref
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

from ..arguments import one_of
from ..backend import Backend
from ..backend.base import Messages, Pieces
from ..errors import InputError
from .communicator import Communicator
from .launch import CRAY_GPU_SUPPORT, Node, load_mpi, threads_allowed, world
from .slabs import Slabs
from .timers import Timers

DEFAULT_TEAM: ContextVar[Team | None] = ContextVar("DEFAULT_TEAM", default=None)
"""The ranks of a suite's row, while they stand in for all that were launched."""

log = logging.getLogger("pmsim")


@dataclass(eq=False)
class Team:
    comm: Communicator
    backend: Backend
    engine: str = "native"  # of the distributed FFT
    node: Node = field(default_factory=lambda: Node(rank=0, ranks=1, cores=1))
    plans: dict[Any, Any] = field(default_factory=dict)  # of FFTs and sweeps, by mesh size

    def __post_init__(self) -> None:
        self.timed = Timers(self.backend)

    @classmethod
    def start(cls, mpi: Any = None, **compute: Any) -> Team:
        """Join the ranks of an mpi4py communicator, or by default all that the launcher started.

        Within pmsim, `mpi` may be a team that is already at work.
        """
        if isinstance(mpi, Team):
            return mpi
        default = DEFAULT_TEAM.get()
        if mpi is None and default:
            return cls.on(default.comm, default.node, **compute)
        if compute.get("fft") == "mpi4py-fft":  # which starts MPI even in a lone process
            _require_fftw()
            load_mpi()
        if mpi is not None and not hasattr(mpi, "Dup"):
            raise InputError(f"comm must be an mpi4py communicator, not a {type(mpi).__name__}.")
        comm = Communicator(world() if mpi is None else mpi.Dup())
        if mpi is not None:  # MPI has only so many communicators, and scripts run many simulations
            weakref.finalize(comm, comm.mpi.Free).atexit = False
        return cls.on(comm, Node.of(comm), **compute)

    @classmethod
    def on(
        cls,
        comm: Communicator,
        node: Node,
        *,
        device: str = "cpu",
        precision: str = "single",
        fft: str = "native",
        fft_library: str = "auto",
        threads: int | None = None,
        cuda_aware_mpi: bool = False,
    ) -> Team:
        """Make a team of these ranks, with the keys of [compute]."""
        if cuda_aware_mpi and comm.any(os.environ.get(CRAY_GPU_SUPPORT) == "0"):
            raise InputError(
                f"compute.cuda_aware_mpi needs {CRAY_GPU_SUPPORT}=1, and an mpi4py built with "
                "Cray's `cc`. Provide both, or set it to false."
            )
        if comm.any((threads or 0) > node.cores):
            warn(comm, f"compute.threads = {threads} is cut to each rank's share of the cores")
        threads = min(threads or threads_allowed(), node.cores)
        with comm.together():
            backend = _backend(
                device,
                precision,
                threads,
                fft_library,
                node_rank=node.rank,
                cuda_aware_mpi=cuda_aware_mpi,
            )
        return cls(comm, backend, fft, node)

    @classmethod
    def for_analysis(cls, comm: Any, device: Any, precision: Any) -> Team:
        """Make a team from a user's arguments."""
        device = one_of("device", device, ("cpu", "gpu"))
        return cls.start(
            comm, device=device, precision=one_of("precision", precision, ("single", "double"))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a team of one rank, and refuse any other. It is unpickled without MPI."""
        if self.comm.size > 1:
            raise InputError(
                "this is spread over several ranks, so it cannot be pickled. Use its save method."
            )
        return _alone, (self.backend.device, self.backend.real.itemsize, self.backend.threads)

    def __deepcopy__(self, memo: Any) -> Team:
        """Copies of a state stay with its ranks."""
        return self

    @property
    def fft_name(self) -> str:
        return self.backend.fft_library if self.engine == "native" else self.engine

    def slabs(self, size: int) -> Slabs:
        return Slabs(size, self.comm.size, self.comm.rank)

    def swap(self, sends: Messages, receives: Messages, meanwhile: Pieces = ()) -> None:
        """Exchange contiguous arrays of the back end with other ranks. Empty ones are skipped.

        The work `meanwhile` must leave those arrays alone.
        """
        sends, receives = ([(r, a) for r, a in side if a.size] for side in (sends, receives))
        if sends or receives:
            self.backend.swap(self.comm, sends, receives, meanwhile)
        else:
            for piece in meanwhile:
                piece()

    def release(self) -> None:
        """Free the FFT plans, and the memory of work arrays that are no longer in use."""
        self.plans.clear()
        if self.engine == "mpi4py-fft":  # its arrays sit in reference cycles
            gc.collect()
        self.backend.release()

    def on_host(self) -> Team:
        """A team of these ranks' CPUs, with the same timers, for work that has no GPU kernels."""
        if self.backend.device == "cpu":
            return self
        host = Team(self.comm, _backend("cpu", "double", self.backend.threads), node=self.node)
        host.timed = self.timed
        return host


def _backend(
    device: str,
    precision: str,
    threads: int,
    fft_library: str = "auto",
    node_rank: int = 0,
    cuda_aware_mpi: bool = False,
) -> Backend:
    if device == "gpu":
        from ..backend.gpu import GpuBackend

        return GpuBackend(precision, threads, node_rank, cuda_aware_mpi)
    from ..backend.cpu import CpuBackend

    return CpuBackend(precision, threads, fft_library)


def _alone(device: str, itemsize: int, threads: int) -> Team:
    return Team(Communicator(), _backend(device, "single" if itemsize == 4 else "double", threads))


def warn(comm: Communicator, message: str) -> None:
    """Log a warning once, however many ranks there are."""
    if comm.is_root:
        log.warning(message)


def require_libraries(device: str, fft: str, fft_library: str) -> None:
    """Refuse keys of [compute] that name a library which is not installed. MPI is not started."""
    if fft == "mpi4py-fft":
        _require_fftw()
    if device == "cpu" and fft_library == "mkl":
        from ..backend.cpu.transforms import transforms_from

        transforms_from(fft_library)


def _require_fftw() -> None:
    if find_spec("mpi4py_fft") is None:
        raise InputError(
            'compute.fft = "mpi4py-fft" needs that package. Install FFTW\'s headers and then the '
            '`fftw` extra, or use fft = "native".'
        )
