"""Find the mesh cells of one lattice row at a time, in loops that vectorise.

A position is split into the whole cell of its lattice site, which is exact, and a remainder that
holds the displacement. So single precision is as good in a large box as in a small one.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import Array, Placement, Slab
from .jit import helper, kernel, strict_helper

AHEAD = 48  # how far past the end of a row `corners` may be read, for prefetching
ALMOST_ONE = 1 - 2.0**-36  # stays below one when added to any cell number, in float64


class Row(NamedTuple):
    """One thread's work arrays for a row of particles."""

    whole: Array  # (side,): the cells of the lattice sites in z
    rest: Array  # (side,): their remainders
    cells: Array  # (3, side), wrapped into the mesh
    fractions: Array  # (3, side): the distance from the middle of the cell
    corners: Array  # (side + AHEAD,): flat indices into the mesh, or −1 outside the slab


def new_row(place: Placement, source: np.dtype, real: np.dtype) -> Row:
    sites = place.origin[2] + place.spacing * np.arange(place.side)
    whole = np.floor(sites)
    return Row(
        whole.astype(source),
        rest=(sites - whole).astype(source),
        cells=np.empty((3, place.side), np.int32),
        fractions=np.empty((3, place.side), real),
        corners=np.zeros(place.side + AHEAD, np.int64),
    )


@strict_helper
def locate(offsets: Array, place: Placement, row: int, axis: int, size: int, work: Row) -> int:
    """Fill one axis of `cells` and `fractions`. Returns the number of particles in the row."""
    along = offsets[axis][row * place.side : (row + 1) * place.side]
    cells = work.cells[axis]
    fractions = work.fractions[axis]
    real = along.dtype.type
    index = row % place.side if axis else place.first + row // place.side
    site = place.origin[axis] + place.spacing * index
    whole = real(np.floor(site))
    rest = real(site - np.floor(site))
    scale = real(place.scale)
    period = real(size)
    inverse = real(1 / size)
    half = real(0.5)
    for k in range(len(along)):
        moved = (work.rest[k] if axis == 2 else rest) + scale * along[k]
        cell = (work.whole[k] if axis == 2 else whole) + np.floor(moved)
        wrapped = np.int32(cell - period * np.floor((cell + half) * inverse))
        cells[k] = min(max(wrapped, np.int32(0)), np.int32(size - 1))  # safe for absurd values
        fractions[k] = moved - np.floor(moved) - half
    return len(along)


@helper
def find_corners(
    offsets: Array, place: Placement, row: int, slab: Slab, back: int, work: Row
) -> int:
    """Locate a row, and fill `corners` with the cell `back` before each particle's on all axes."""
    for axis in range(3):
        count = locate(offsets, place, row, axis, slab.size, work)
    x = work.cells[0]
    y = work.cells[1]
    z = work.cells[2]
    start = np.int32(slab.start)
    stop = np.int32(slab.start + slab.planes)
    dx = np.uint32(slab.x_stride)  # 32-bit products vectorise
    dy = np.uint32(slab.y_stride)
    origin = slab.origin - slab.start * slab.x_stride - back * (slab.x_stride + slab.y_stride + 1)
    for k in range(count):
        corner = origin + np.int64(np.uint32(x[k]) * dx + np.uint32(y[k]) * dy) + z[k]
        work.corners[k] = corner if (x[k] >= start) & (x[k] < stop) else -1
    # For prefetching: the next row will begin about one spacing further in y than this one did.
    onward = np.int64(place.spacing) * slab.y_stride
    for k in range(min(AHEAD, count)):
        work.corners[count + k] = work.corners[k] + onward
    return count


@cache
def exports_kernel(*types: np.dtype) -> Any:
    def pack_exports(
        offsets: Array,
        place: Placement,
        rows: tuple[int, int],
        slab: Slab,
        work: Row,
        owners: Array,
        cursors: Array,
        positions: Array,
        index: Array,
    ) -> None:
        """Count each exported particle at its owner's cursor, and pack it if there is room."""
        pack = len(index) > 0
        x = work.cells[0]
        start = np.int32(slab.start)
        stop = np.int32(slab.start + slab.planes)
        for row in range(rows[0], rows[1]):
            count = locate(offsets, place, row, np.int64(0), slab.size, work)
            outside = False
            for k in range(count):
                outside |= (x[k] < start) | (x[k] >= stop)
            if not outside:
                continue
            for axis in range(1, 3 if pack else 0):
                locate(offsets, place, row, axis, slab.size, work)
            for k in range(count):
                if start <= x[k] < stop:
                    continue
                slot = cursors[owners[x[k]]]
                cursors[owners[x[k]]] += 1
                if pack:
                    index[slot] = row * place.side + k
                    for axis in range(3):
                        fraction = min(work.fractions[axis, k] + 0.5, ALMOST_ONE)
                        positions[axis, slot] = work.cells[axis, k] + fraction

    return kernel(pack_exports, *types)
