"""Predicts the memory of a run, from what its start, its forces and its products say they need."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

from ..config.schema import Config, Resolved
from ..domain.balance import MOST_SHARE
from ..domain.domain import MOST_ITEMS
from ..errors import InputError
from ..mesh.sizes import Memory, Sizes
from ..parallel.resources import MIB, require_on_each_rank
from ..parallel.team import Team
from .plan import STARTS

INTERPRETER = 235 * MIB  # Python with its libraries and the compiled kernels
CUDA_CONTEXT = 600 * MIB


def sizes_of(config: Config, ranks: int, threads: int = 1) -> Sizes:
    box = config.box
    compute = config.compute
    real = 8 if compute.precision == "double" else 4
    return Sizes(
        box.particles,
        box_size=box.size,
        ranks=ranks,
        threads=threads,
        device=compute.device,
        real=real,
        engine=compute.fft,
    )


def peak_memory(config: Resolved, sizes: Sizes, needs: Iterable[Memory] = ()) -> Memory:
    """The peak on the rank with the thickest slab.

    The start and the `needs` come one after the other.
    """
    total = reduce(or_, needs, STARTS[config.initial.method].memory(config, sizes))
    total += sizes.on_device(sizes.state + sizes.buffers) + Memory(INTERPRETER)
    if sizes.device == "gpu":
        total += Memory(CUDA_CONTEXT + sizes.pinned, CUDA_CONTEXT)
    return total


def check_memory(team: Team, memory: Memory) -> None:
    # Loading the compiler and the kernels maps about as much again as the interpreter has touched.
    require_on_each_rank(team, memory.host, memory.device, loaded=-INTERPRETER)
    check_lists(memory)


def check_lists(memory: Memory) -> list[str]:
    """Refuse a run whose lists cannot be counted in 32 bits. Returns a warning if that is close."""
    length = f"a rank would list about {memory.items:.3g} particles or cells"
    if memory.items > MOST_ITEMS:
        raise InputError(f"{length}, beyond the limit of 2³¹. Use more ranks.")
    if memory.items * MOST_SHARE > MOST_ITEMS:
        return [f"{length}, and may pass the limit of 2³¹ as matter clusters. Use more ranks"]
    return []
