"""Find the particles that may have a neighbour, so that the halo finder can skip the others.

This is a cell list (Hockney & Eastwood 1988) with one bit for each cell. The cells are as wide as
the linking length. A particle is alone if it shares its cell with no other, and the 26 cells around
it are empty.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..base import Backend
from ..operands import Array
from .cells import cell_of
from .jit import kernel, macro
from .simd import prefetch

MOST_CELLS = 6  # for each spacing, or the grid would take more memory than the positions
AHEAD = 16  # particles, whose rows of the grid are prefetched


class _Grid(NamedTuple):
    words: Array  # uint32. Each holds the bits of 30 cells along z, and of one more at either end
    starts: Array  # of each plane in the words: that of x is at x + 1. Those not here share one
    side: int
    row: int  # the words in a row


def with_neighbours(
    backend: Backend, positions: Array, distance: float, slots: np.ndarray, spacing: float
) -> Array:
    """Do as `Backend.with_neighbours`."""
    side = int(min(1 / distance, MOST_CELLS / spacing))
    if side < 3:
        return np.ones(positions.shape[1], bool)
    layers = len(slots)
    edges = np.arange(side + 1) * layers // side
    before = np.r_[0, np.cumsum(np.tile(slots >= 0, 2))]
    is_here = before[edges[1:] + 1] > before[edges[:-1]]
    row = -(-side // 30)
    planes = np.where(is_here, np.cumsum(is_here), 0)
    words = backend.borrow(((int(planes.max()) + 1) * side * row,), np.uint32)
    backend.for_parts(lambda part: words[part].fill(0), len(words))
    grid = _Grid(words, np.pad(planes * side * row, 1, "wrap"), side, row)
    mark, look = _kernels()
    mark(*positions, grid)  # on one thread, since two could lose each other's bits
    found = np.empty(positions.shape[1], bool)
    backend.for_parts(lambda part: look(*positions[:, part], grid, found[part]), len(found))
    return found


@cache
def _kernels() -> tuple[Any, Any]:
    return kernel(_mark), kernel(_look)


@macro
def _cell(x: Array, y: Array, z: Array, n: int, grid: _Grid) -> tuple[int, int, int]:
    at = np.uint64(min(n, len(x) - 1))
    return (
        cell_of(x[at], grid.side, 32),
        cell_of(y[at], grid.side, 32),
        cell_of(z[at], grid.side, 32),
    )


@macro
def _word(grid: _Grid, i: int, j: int, k: int) -> Any:
    return np.uint64(grid.starts[np.uint64(i + 1)] + j * grid.row + np.uint32(k) // np.uint32(30))


def _mark(x: Array, y: Array, z: Array, grid: _Grid) -> None:
    """A particle that finds its bit set also sets the next, so that both seem to have company."""
    words = grid.words
    for n in range(len(x)):
        i, j, k = _cell(x, y, z, n + AHEAD, grid)
        prefetch(words, _word(grid, i, j, k))
        i, j, k = _cell(x, y, z, n, grid)
        word = _word(grid, i, j, k)
        place = np.uint32(k) % np.uint32(30) + 1
        words[word] |= (1 | (words[word] >> place & 1) << 1) << place
        if place == 1:
            below = k - 1 if k else grid.side - 1
            words[_word(grid, i, j, below)] |= 4 << below % 30
        if place == 30 or k == grid.side - 1:
            words[_word(grid, i, j, (k + 1) % grid.side)] |= 1


def _look(x: Array, y: Array, z: Array, grid: _Grid, out: Array) -> None:
    words = grid.words
    for n in range(len(x)):
        i, j, k = _cell(x, y, z, n + AHEAD, grid)
        for plane in range(i - 1, i + 2):
            for row in (max(j - 1, 0), j, min(j + 1, grid.side - 1)):
                prefetch(words, _word(grid, plane, row, k))
        i, j, k = _cell(x, y, z, n, grid)
        before = j - 1 if j else grid.side - 1
        after = j + 1 if j + 1 < grid.side else 0
        place = np.uint32(k) % np.uint32(30)
        around = words[_word(grid, i, j, k)] & ~(2 << place)
        around |= words[_word(grid, i, before, k)] | words[_word(grid, i, after, k)]
        for plane in (i - 1, i + 1):
            for row in (before, j, after):
                around |= words[_word(grid, plane, row, k)]
        out[n] = around >> place & 7 != 0
