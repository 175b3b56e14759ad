"""Kernels that seat particles in blocks of four, drift the blocks, and take the particles out.

In a flat array of blocks, each block has x of its four seats, then y, then z.
"""

from functools import cache
from typing import Any

import numpy as np

from ..operands import SEATS, Array, Blocks
from .jit import kernel, macro
from .simd import load, prefetch, rounded, store

BLOCK = 3 * SEATS  # values in a block
Y = np.uint64(SEATS)
Z = np.uint64(2 * SEATS)
AHEAD = np.uint64(512)  # how far along a list of indices memory is prefetched


@cache
def seats_kernel(dtype: np.dtype, is_seating: bool) -> Any:
    def move(vectors: Any, seats: Array, blocks: Array) -> None:
        """Copy vectors into their seats, or out of them."""
        x, y, z = vectors
        for n in range(np.uint64(len(seats))):
            soon = _place(seats[min(n + AHEAD, np.uint64(len(seats) - 1))])
            prefetch(blocks, soon)
            prefetch(blocks, soon + Z)  # which may lie in the next cache line
            if seats[n] < 0:
                continue
            at = _place(seats[n])
            if is_seating:
                blocks[at] = x[n]
                blocks[at + Y] = y[n]
                blocks[at + Z] = z[n]
            else:
                x[n] = blocks[at]
                y[n] = blocks[at + Y]
                z[n] = blocks[at + Z]

    return kernel(move, dtype, is_seating)


@macro
def _place(seat: int) -> Any:
    """Where a seat's x lies in the flat blocks."""
    return np.uint64(seat + 2 * (seat & -SEATS))


@cache
def drift_blocks_kernel(real: np.dtype) -> Any:
    def drift_blocks(blocks: Blocks, chosen: Array, ticks: float) -> None:
        for block in chosen:
            at = BLOCK * np.int64(block)
            moves = rounded(load(blocks.velocities, at, BLOCK) * ticks)
            store(blocks.positions, at, load(blocks.positions, at, BLOCK) + moves)

    return kernel(drift_blocks, real)
