"""How much memory a run may use, and its refusal if that is too little."""

import ctypes
import resource
import socket
from contextlib import suppress

import psutil

from ..errors import InputError
from .launch import cgroup_settings
from .team import Team

MIB = 1 << 20
GIB = 1 << 30


def available_memory() -> int:
    """What this node can give, within any limit set by SLURM or a container."""
    settings = cgroup_settings("memory.max") + cgroup_settings("memory.limit_in_bytes", "memory")
    limits = [int(words[0]) for words in settings if words and words[0].isdigit()]
    return min([psutil.virtual_memory().available, *limits])


def address_space_left() -> float:
    """What this process can still map, under `ulimit -v` and `ulimit -d`."""
    used = psutil.Process().memory_info()
    left = float("inf")
    for kind, taken in (
        (resource.RLIMIT_AS, used.vms),
        (resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left = min(left, max(limit - taken, 0))
    return left


def return_freed_memory() -> None:
    """Give freed memory back to the system.

    The C library keeps freed arrays of up to 32 MiB, and cannot make a larger one of them.
    """
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def require_memory(needed: float, available: float, where: str) -> None:
    if needed > available:
        raise InputError(
            f"this needs about {needed / GIB:,.2f} GiB of memory {where}, but "
            f"{available / GIB:,.2f} GiB are available. Use more nodes, or lower box.particles or "
            "the mesh; `pmsim check --ranks P` shows the memory of each rank."
        )


def require_on_each_rank(team: Team, host: float, device: float, loaded: float = 0) -> None:
    """Refuse these bytes if they do not fit. `loaded` of the host's are mapped already."""
    sharing = _ranks_on_this_gpu(team)
    where = f"on a GPU that {sharing} ranks share" if sharing > 1 else "on each GPU"
    with team.comm.together():
        require_memory(host * team.node.ranks, available_memory(), f"on {socket.gethostname()}")
        require_memory(host - loaded, address_space_left(), "more in each process (see ulimit -v)")
        require_memory(device * sharing, team.backend.free_device_memory(), where)


def _ranks_on_this_gpu(team: Team) -> int:
    if team.backend.device != "gpu":
        return 1
    mine = (socket.gethostname(), team.backend.device_id)
    return team.comm.allgather(mine).count(mine)


def require_room(team: Team, total: float) -> None:
    """Refuse arrays of the back end that come to `total` bytes on all ranks, if they do not fit."""
    share = total / team.comm.size
    team.release()
    if team.backend.device == "gpu":
        require_on_each_rank(team, 0, share)
    else:
        require_on_each_rank(team, share, 0)
