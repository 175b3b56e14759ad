"""The division of planes among ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Slabs:
    """`size` planes in consecutive slabs, one for each rank. The first may be one plane thicker."""

    size: int
    ranks: int
    rank: int = 0

    def of(self, rank: int) -> slice:
        """The planes of any rank."""
        thickness, extra = divmod(self.size, self.ranks)
        start = rank * thickness + min(rank, extra)
        if rank < extra:
            thickness += 1
        return slice(start, start + thickness)

    @property
    def local(self) -> slice:
        return self.of(self.rank)

    @property
    def start(self) -> int:
        return self.local.start

    @property
    def count(self) -> int:
        return length(self.local)

    @property
    def thickest(self) -> int:
        return length(self.of(0))

    @cached_property
    def owners(self) -> np.ndarray:
        """The rank of each plane."""
        counts = [length(self.of(rank)) for rank in range(self.ranks)]
        return np.repeat(np.arange(self.ranks, dtype=np.int32), counts)

    def owner_of(self, planes: np.ndarray) -> np.ndarray:
        """The rank of each plane, where the table `owners` of all would be too large."""
        stops = [self.of(rank).stop for rank in range(self.ranks)]
        return np.searchsorted(stops, planes, side="right").astype(np.min_scalar_type(self.ranks))

    def batches(self, step: int) -> list[slice]:
        """Local planes, `step` at a time. Every rank gets as many batches, so some may be empty."""
        return [clip(start, step, self.count) for start in range(0, self.thickest, step)]


def length(span: slice) -> int:
    return span.stop - span.start


def clip(start: int, count: int, stop: int) -> slice:
    """The slice of `count` items from `start`, or of as many of them as come before `stop`."""
    return slice(min(start, stop), min(start + count, stop))


def rows_per_round(rows: int, row_bytes: int, block_bytes: int) -> int:
    """The rows that fill a block, but few enough that the buffers stay small beside the slab."""
    least_buffer = 1 << 18
    budget = min(block_bytes, max(rows * row_bytes // 16, least_buffer))
    return min(max(budget // row_bytes, 1), rows)
