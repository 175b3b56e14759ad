"""How this process was launched: its MPI world, and its share of the node."""

import math
import os
import re
import socket
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from ..errors import InputError
from .communicator import Communicator

# The most specific come first: under SLURM, mpirun's own daemons are the tasks of a job step.
# SLURM_NTASKS is left out, because the batch shell has it too.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_LOCAL_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_LOCAL_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "PALS_LOCAL_RANKID",
    "SLURM_LOCALID",
)
CRAY_GPU_SUPPORT = "MPICH_GPU_SUPPORT_ENABLED"
CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def _first_number(names: Sequence[str]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), None)


def threads_allowed() -> int:
    """The limit that the usual variables set for a process. That of OpenMP may be a list."""
    values = (os.environ.get(f"{name}_NUM_THREADS", "").split(",")[0] for name in ("OMP", "NUMBA"))
    return min((int(v) for v in values if v.strip().isdecimal() and int(v)), default=sys.maxsize)


def launcher_rank() -> int:
    """This process's rank according to its launcher, which is known without starting MPI."""
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ
    return _first_number(_RANK_VARIABLES + ("SLURM_PROCID",) * in_step) or 0


def load_mpi() -> Any:
    """Start MPI, and return mpi4py's MPI module."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            _do_without_crays_gpu_library(Path(mpi4py.__file__).parent)
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). Load your site's MPI "
            "module, or install the `mpich` extra and launch with its mpirun."
        ) from None
    if not MPI.Is_initialized():
        if "OMPI_COMM_WORLD_SIZE" in os.environ and _is_the_mpich_wheel(MPI):
            raise InputError(
                "this launcher is Open MPI's, but the library is the MPICH of the `mpich` extra. "
                f"Use {Path(sys.executable).with_name('mpirun')}, or uninstall mpich."
            )
        # JAX calls from threads of its own. Asking for more can cost Open MPI its fast network.
        MPI.Init_thread(MPI.THREAD_SERIALIZED)
    return MPI


def unname_shared_memory() -> None:
    """Let MPICH's shared memory vanish with this job, however that ends. All ranks must be up.

    Its name comes from SLURM's job number, so what a killed job leaves breaks the requeued one.
    """
    with suppress(OSError):
        for name in re.findall(r"(?m)/dev/shm/mpich_\w+$", Path("/proc/self/maps").read_text()):
            Path(name).unlink(missing_ok=True)


def running_mpi() -> Any:
    """mpi4py's MPI module if this process is one of several that have started it, else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1 else None


def _is_the_mpich_wheel(mpi: Any) -> bool:
    is_installed = any(metadata.distributions(name="mpich"))
    return is_installed and mpi.get_vendor()[0] == "MPICH" and "MPI4PY_LIBMPI" not in os.environ


def _do_without_crays_gpu_library(package: Path) -> None:
    """Cray's MPI aborts if told to support GPUs without it, and mpi4py's wheel lacks it."""
    if os.environ.get(CRAY_GPU_SUPPORT) != "1" or "mpi_gtl" in os.environ.get("LD_PRELOAD", ""):
        return
    if not any(b"libmpi_gtl" in path.read_bytes() for path in package.glob("MPI*.so")):
        os.environ[CRAY_GPU_SUPPORT] = "0"


@cache
def world() -> Any:
    """A private copy of MPI's world, or None for a process that no launcher started."""
    expected = _first_number(_SIZE_VARIABLES)
    launched = expected > 1 if expected else _first_number(_RANK_VARIABLES) is not None
    if not launched and "mpi4py.MPI" not in sys.modules:
        return None
    mpi = load_mpi()
    if expected and expected > 1 and mpi.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {expected} processes, but each is alone in its MPI world: the "
            f"launcher does not belong to the MPI library in use ({mpi.get_vendor()[0]}). Use "
            "that library's own mpirun, or `srun --mpi=pmi2` for MPICH and `srun --mpi=pmix` for "
            "Open MPI, or point MPI4PY_LIBMPI at the launcher's library."
        )
    if mpi.COMM_WORLD.size > 1:
        _abort_after_uncaught_exception()
    return mpi.COMM_WORLD.Dup()


def _abort_after_uncaught_exception() -> None:
    """A rank that dies of an exception would wait in MPI_Finalize, and all others for it."""
    from mpi4py.run import set_abort_status

    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        report(*exception)
        set_abort_status(1)

    sys.excepthook = report_and_abort


@dataclass(frozen=True)
class Node:
    """This rank's place among the ranks on the same machine."""

    rank: int
    ranks: int
    cores: int  # this rank's share

    @classmethod
    def of(cls, comm: Communicator) -> "Node":
        host = socket.gethostname()
        mine = usable_cores()
        everyone = enumerate(comm.allgather((host, mine)))
        neighbours = {rank: cores for rank, (name, cores) in everyone if name == host}
        share = min(core_share(mine, list(neighbours.values())), _quota() / len(neighbours))
        rank = list(neighbours).index(comm.rank)
        launched = _launched_on_this_node()
        if launched > len(neighbours):  # the communicator is only a part of the job
            rank = _first_number(_LOCAL_RANK_VARIABLES) or 0
            share = min(share, min(os.cpu_count() or 1, _quota()) / launched)
        limit = _first_number(["SLURM_CPUS_PER_TASK"]) or math.inf
        cores = max(int(min(share + 1e-6, limit)), 1)
        return cls(rank, len(neighbours), cores)


def _launched_on_this_node() -> int:
    """The job's ranks here according to the launcher, since other groups cannot be asked."""
    stated = _first_number(_LOCAL_SIZE_VARIABLES)
    if stated:
        return stated
    layout = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    on_each_node = [int(tasks) for tasks, nodes in layout for _ in range(int(nodes or 1))]
    node = _first_number(["SLURM_NODEID"]) or 0
    return on_each_node[node] if node < len(on_each_node) else 1


def core_share(mine: set[int], everyones: Sequence[set[int]]) -> float:
    """How many cores a rank gets if each core is divided among the ranks that may run on it."""
    users = Counter(core for cores in everyones for core in cores)
    return sum(1 / users[core] for core in mine)


def usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def cgroup_settings(name: str, controller: str = "") -> list[list[str]]:
    """The words of a cgroup file, for this process's group and each one above it.

    Version 1 of cgroups has a tree for each `controller`, and version 2 has one without a name.
    """
    settings = []
    root = CGROUPS / controller
    group = Path("/")
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path) if controller in controllers.split(",") else group
    for level in (group, *group.parents):
        with suppress(OSError, ValueError):
            settings.append((root / level.relative_to("/") / name).read_text().split())
    return settings


def _quota() -> float:
    """A container's allowance, in cores."""
    old = (cgroup_settings(f"cpu.cfs_{name}_us", "cpu") for name in ("quota", "period"))
    shares = cgroup_settings("cpu.max") + [time + per for time, per in zip(*old, strict=False)]
    return min((int(time) / int(per) for time, per in shares if time.isdigit()), default=math.inf)
