"""Predicts the memory that a run needs, from the sizes of its arrays."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import psutil

from ..config.schema import Config
from ..config.tables import Stage
from ..errors import InputError
from ..parallel.exchange import round_size
from ..parallel.launch import cgroup_settings
from ..parallel.mesh import padded_shape
from ..parallel.transpose import rows_per_round
from .forces import mesh_layout

MIB, GIB = 1 << 20, 1 << 30
INTERPRETER = 235 * MIB  # Python with its libraries and the compiled kernels
CUDA_CONTEXT = 600 * MIB
TREE_BYTES = 230  # for each particle: float64 positions and pulls, keys, nodes and routes
STRAY_BYTES = 80  # for each particle of a round: positions both ways, its index and the replies


class Memory(NamedTuple):
    """The peak on the rank with the thickest slab, in bytes."""

    host: int
    device: int


def predict_memory(config: Config, stages: Iterable[str], ranks: int, threads: int = 1) -> Memory:
    """`config` must be completed. `stages` are those of the force that the run uses."""
    sizes = _Sizes(config, ranks, threads)
    forces = [getattr(config.force, name) for name in stages]
    arrays = max(*sizes.start(), *map(sizes.force, forces), *sizes.outputs()) + sizes.buffers()
    tree = TREE_BYTES * sizes.particles * any(stage.method == "treepm" for stage in forces)
    if config.compute.device == "gpu":
        staged = sizes.state * (config.initial.method == "snapshot") + sizes.buffers()
        return Memory(int(INTERPRETER + CUDA_CONTEXT + staged + tree), int(CUDA_CONTEXT + arrays))
    return Memory(int(INTERPRETER + arrays + tree), 0)


def available_memory() -> int:
    """What this node can give, within any limit set by SLURM or a container."""
    limits = [int(limit) for (limit,) in cgroup_settings("memory.max") if limit.isdigit()]
    return min([psutil.virtual_memory().available, *limits])


def require_memory(needed: float, available: float, where: str) -> None:
    if needed > available:
        raise InputError(
            f"this box needs about {needed / GIB:,.1f} GiB of memory {where}, but "
            f"{available / GIB:,.1f} GiB are available. Use more nodes, or lower box.particles or "
            "the mesh; `pmsim check --ranks P` shows the memory of each rank."
        )


class _Sizes:
    def __init__(self, config: Config, ranks: int, threads: int) -> None:
        self.config, self.ranks, self.side = config, ranks, config.box.particles
        self.on_gpu = config.compute.device == "gpu"
        self.block_bytes = 128 * MIB if self.on_gpu else 4 * MIB * threads
        self.real = 8 if config.compute.precision == "double" else 4
        self.particles = self._planes(self.side) * self.side**2
        self.field = self.particles * self.real  # one scalar on the lattice
        self.state = 6 * self.field

    def _planes(self, size: int) -> int:
        return -(-size // self.ranks)

    def _mesh(self, size: int, ghosts: int = 0) -> int:
        return math.prod(padded_shape(size, self._planes(size), ghosts)) * self.real

    def _engine(self, size: int) -> float:
        """The FFT's own arrays."""
        if self.config.compute.fft == "mpi4py-fft":
            return 6 * self._mesh(size)  # an input and an output for each axis
        row = size * (size + 2) * self.real
        block = row * rows_per_round(self._planes(size), row, self.block_bytes)
        if self.on_gpu:  # cuFFT works out of place, and each cached plan has a work area
            return 3 * block + 12 * min(self.block_bytes, self._mesh(size))
        return 3 * block

    def start(self) -> Iterator[float]:
        initial = self.config.initial
        yield self.state + self.field + self._engine(self.side)
        if initial.method == "lpt":  # half-way fields are 1.5 lattice fields each
            lower, sources = 9 * (initial.lpt_order - 1), 6 if initial.lpt_order > 2 else 1.5
            planes = (9 * initial.lpt_order + 6) * 2.25 * self.side**2 * self.real
            yield self.state + self.field * (1 + max(lower + sources, 9)) + planes

    def force(self, stage: Stage) -> float:
        size, ghosts, spectral = mesh_layout(stage)
        second_mesh = spectral or self.config.compute.fft == "mpi4py-fft"
        spare = max(self._mesh(size, ghosts) * second_mesh, 3 * self.field * (stage.resample > 1))
        return self.state + self._mesh(size, ghosts) + spare + self._engine(size)

    def outputs(self) -> Iterator[float]:
        output, size = self.config.output, self.config.force.late.mesh or 0
        yield self.state
        if output.redshifts and (output.power or output.plots):
            yield self.state + self._mesh(size, 2) + self._mesh(size) + self._engine(size)

    def buffers(self) -> float:
        """For the particle exchange, and for a few planes of the sheet."""
        limit = 1 << 24 if self.on_gpu else 1 << 20
        strays = STRAY_BYTES * round_size(self.particles, limit) * (self.ranks > 1)
        return strays + 3 * min(self.block_bytes, 3 * self.field // 16)
