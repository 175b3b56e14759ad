"""The sizes of one rank's arrays, from which each force and product states its need for memory."""

import math
from dataclasses import dataclass

from ..backend.batches import (
    CACHE_BYTES,
    LONG_ROUND,
    PINNED_BYTES,
    Batches,
    batches_for,
    round_size,
)
from ..parallel.slabs import rows_per_round
from .mesh import padded_shape

EXPORT_BYTES = 80  # for each particle of a round: positions both ways, its index and the replies
TYPICAL_DISPLACEMENT = 6.0  # along one axis at z = 0, in Mpc/h


@dataclass(frozen=True)
class Memory:
    """What one rank holds: bytes, and the `items` of its longest list of particles or cells."""

    host: float = 0
    device: float = 0
    items: float = 0

    def __add__(self, other: "Memory") -> "Memory":
        """Enough for both at once."""
        items = max(self.items, other.items)
        return Memory(self.host + other.host, self.device + other.device, items)

    def __or__(self, other: "Memory") -> "Memory":
        """Enough for either, one after the other."""
        items = max(self.items, other.items)
        return Memory(max(self.host, other.host), max(self.device, other.device), items)


@dataclass(frozen=True)
class Sizes:
    """Sizes in bytes, on the rank with the thickest slab of side³ particles in `box_size` Mpc/h."""

    side: int
    box_size: float
    ranks: int
    threads: int = 1
    device: str = "cpu"
    real: int = 4
    engine: str = "native"

    @property
    def batches(self) -> Batches:
        return batches_for(self.device, self.threads)

    @property
    def particles(self) -> int:
        """The number of this rank's particles."""
        return self._planes(self.side) * self.side**2

    @property
    def exported_share(self) -> float:
        """Roughly the share of them that has left its slab by today."""
        if self.ranks == 1:
            return 0.0
        return min(TYPICAL_DISPLACEMENT * self.ranks / self.box_size, 1.0)

    @property
    def field(self) -> int:
        """The bytes of one scalar on the lattice."""
        return self.particles * self.real

    @property
    def state(self) -> int:
        return 6 * self.field

    def on_device(self, size: float) -> Memory:
        """The memory of so many bytes in arrays of the back end."""
        return Memory(device=size) if self.device == "gpu" else Memory(host=size)

    def mesh(self, size: int, ghosts: int = 0) -> int:
        return math.prod(padded_shape(size, self._planes(size), ghosts)) * self.real

    def fft(self, size: int, long_rounds: bool = False) -> int:
        """The FFT engine's own arrays."""
        if self.engine == "mpi4py-fft":
            return 6 * self.mesh(size)  # an input and an output for each axis
        row = size * (size + 2) * self.real
        limit = self.batches.block_bytes
        blocks = LONG_ROUND[self.device] if long_rounds and self.ranks > 1 else 1
        block = row * rows_per_round(self._planes(size), row, blocks * limit)
        return 3 * block + self.plane_ffts(size)

    def plane_ffts(self, size: int) -> int:
        """The work arrays of the transforms in y and z."""
        if self.device == "gpu":  # copies of a batch, and cuFFT's work area of up to eight more
            return 10 * min(self.batches.block_bytes, self.mesh(size))
        return 2 * self.threads * min(CACHE_BYTES, self.mesh(size))

    @property
    def buffers(self) -> int:
        """The bytes for the particle exchange, and for a few planes of the sheet."""
        exports = round_size(self.particles, self.batches.round_particles) if self.ranks > 1 else 0
        return EXPORT_BYTES * exports + 4 * min(self.batches.block_bytes, 3 * self.field // 16)

    @property
    def pinned(self) -> int:
        """The host's buffers for messages between GPUs."""
        return PINNED_BYTES if self.ranks > 1 else 0

    def _planes(self, size: int) -> int:
        return -(-size // self.ranks)
