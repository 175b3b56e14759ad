"""Kernels that sort particles into cells, by their fixed-point positions."""

from functools import cache
from typing import Any

import numpy as np

from ..operands import Array, Placement
from .jit import kernel, macro


@macro
def cell_of(position: Any, cells: int, spare_bits: int) -> Any:
    """Which of `cells` even cells holds a fixed-point position. Its top 32 bits decide."""
    top = np.uint64(position) >> np.uint64(spare_bits)
    return np.int64(top * np.uint64(cells) >> np.uint64(32))


@cache
def fixed_point_kernel(source: np.dtype, fixed: np.dtype) -> Any:
    spare_bits, convert = 64 - 8 * fixed.itemsize, fixed.type

    def fixed_point(
        offsets: Array, place: Placement, period: float, begin: int, end: int, out: Array
    ) -> None:
        """Convert the rows begin ≤ row < end."""
        side, scale = place.side, place.scale / period
        for row in range(begin, end):
            sites = (place.first + row // side, row % side, 0)
            for axis in range(3):
                along = offsets[axis][row * side : (row + 1) * side]
                result = out[axis][row * side : (row + 1) * side]
                start = (place.origin[axis] + place.spacing * sites[axis]) / period
                stride = place.spacing / period if axis == 2 else 0.0
                for k in range(len(along)):
                    turns = start + stride * k + scale * along[k]
                    whole = np.uint64(np.int64((turns - np.floor(turns)) * 2.0**62))
                    result[k] = convert(whole << np.uint64(2) >> np.uint64(spare_bits))

    return kernel(fixed_point, source, fixed)


@cache
def keys_kernel(fixed: np.dtype) -> Any:
    spare = 8 * fixed.itemsize - 32

    def find_keys(
        x: Array, y: Array, z: Array, slots: Array, rows: int, depth: int, keys: Array
    ) -> None:
        """Each particle's cell, which is negative in a layer without a slot."""
        for n in range(len(keys)):
            slot = slots[np.uint64(cell_of(x[n], len(slots), spare))]
            row = slot * rows + cell_of(y[n], rows, spare)
            keys[n] = row * depth + cell_of(z[n], depth, spare)

    return kernel(find_keys, fixed)


@cache
def counting_sort_kernel() -> Any:
    def counting_sort(keys: Array, low: int, high: int, cursors: Array, order: Array) -> None:
        """Advance its cursor for each key in [low, high). Note the index if `order` has room."""
        for n in range(len(keys)):
            if low <= keys[n] < high:
                key = np.uint64(keys[n])
                if len(order):
                    order[np.uint64(cursors[key])] = n
                cursors[key] += 1

    return kernel(counting_sort)


@cache
def take_kernel(dtype: np.dtype) -> Any:
    def take(values: Array, index: Array, out: Array) -> None:
        for n in range(len(index)):
            out[n] = values[np.uint32(index[n])]

    return kernel(take, dtype)


@cache
def add_at_kernel(*types: np.dtype) -> Any:
    def add_at(totals: Array, index: Array, values: Array) -> None:
        for n in range(len(index)):
            totals[np.uint64(index[n])] += values[n]

    return kernel(add_at, *types)
