"""Predicts the memory of a run, from what its start, its forces and its products say they need."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

from ..config.schema import Config
from ..lightcone.recorder import Recorder
from ..parallel.resources import MIB, require_on_each_rank
from ..parallel.sizes import Memory, Sizes
from ..parallel.team import Team
from ..products import products_of
from .forces import force_memory

INTERPRETER = 235 * MIB  # Python with its libraries and the compiled kernels
CUDA_CONTEXT = 600 * MIB


def sizes_of(config: Config, ranks: int, threads: int = 1) -> Sizes:
    box, compute = config.box, config.compute
    real = 8 if compute.precision == "double" else 4
    return Sizes(box.particles, box.size, ranks, threads, compute.device, real, compute.fft)


def predict_memory(config: Config, stages: Iterable[str], ranks: int, threads: int = 1) -> Memory:
    """The peak on the rank with the thickest slab.

    `config` must be completed. `stages` are those of the force that the run uses.
    """
    sizes = sizes_of(config, ranks, threads)
    needs = [force_memory(getattr(config.force, name), sizes) for name in stages]
    if config.lightcone.z_max:
        needs = [need + Recorder.memory(config, sizes) for need in needs]
    needs += [product.memory(sizes) for product in products_of(config) if config.output.redshifts]
    needs += [Recorder.memory(config, sizes)] if config.lightcone.z_max else []
    total = reduce(or_, needs, _start_memory(config, sizes))
    total += sizes.on_device(sizes.state + sizes.buffers) + Memory(INTERPRETER)
    if sizes.device == "gpu":
        total += Memory(CUDA_CONTEXT + sizes.pinned, CUDA_CONTEXT)
    return total


def check_memory(team: Team, memory: Memory) -> None:
    # Loading the compiler and the kernels maps about as much again as the interpreter has touched.
    require_on_each_rank(team, memory.host, memory.device, loaded=-INTERPRETER)


def _start_memory(config: Config, sizes: Sizes) -> Memory:
    order, need = config.initial.lpt_order, sizes.field + sizes.fft(sizes.side)
    if config.initial.method == "lpt":  # half-way fields are 1.5 lattice fields each
        lower, sources = 9 * (order - 1), 6 if order > 2 else 1.5
        planes = (9 * order + 6) * 2.25 * sizes.side**2 * sizes.real
        return sizes.on_device(sizes.field * (1 + max(lower + sources, 9)) + planes)
    need += 5 * sizes.field * bool(config.cosmology.f_nl)
    staged = config.initial.method == "snapshot" and sizes.device == "gpu"
    return sizes.on_device(need) + Memory(sizes.state * staged)
