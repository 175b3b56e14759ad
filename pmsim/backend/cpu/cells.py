"""Kernels that sort particles into cells, by their fixed-point positions."""

from functools import cache
from typing import Any

import numpy as np

from ..operands import Array, Placement
from .jit import kernel, macro
from .simd import prefetch

AHEAD = 256  # how far along a list of indices memory is prefetched


@macro
def cell_of(position: Any, cells: int, spare_bits: int) -> Any:
    """The one of `cells` even cells that holds a fixed-point position. Its top 32 bits decide."""
    top = np.uint64(position) >> np.uint64(spare_bits)
    return np.int64(top * np.uint64(cells) >> np.uint64(32))


@cache
def fixed_point_kernel(source: np.dtype, fixed: np.dtype) -> Any:
    spare_bits = 64 - 8 * fixed.itemsize
    convert = fixed.type

    def fixed_point(offsets: Array, first: int, place: Placement, axis: int, out: Array) -> None:
        """Convert one axis, with lengths in boxes. The lattice sites count on from `first`."""
        first_plane = place.first if axis == 0 else 0
        start = place.origin[axis] + place.spacing * first_plane
        per_stride = 1 / place.side ** (2 - axis)
        per_side = 1 / place.side
        for n in range(len(offsets)):
            # Integer division would not vectorise.
            strides = (first + n + 0.5) * per_stride
            site = np.floor(strides) - place.side * np.floor(strides * per_side)
            turns = start + place.spacing * site + place.scale * offsets[n]
            whole = np.uint64(np.int64((turns - np.floor(turns)) * 2.0**62))
            out[n] = convert(whole << np.uint64(2) >> np.uint64(spare_bits))

    return kernel(fixed_point, source, fixed)


@cache
def drift_fixed_kernel(real: np.dtype) -> Any:
    signed = np.dtype(f"i{real.itemsize}").type

    def drift_fixed(positions: Array, velocities: Array, ticks: float) -> None:
        for n in range(len(positions)):
            positions[n] += signed(np.rint(ticks * velocities[n]))

    return kernel(drift_fixed, real)


@cache
def add_moves_kernel(real: np.dtype) -> Any:
    signed = np.dtype(f"i{real.itemsize}").type
    number = real.type

    def add_moves(psi: Array, before: Array, after: Array, tick: float) -> None:
        for n in range(len(psi)):
            psi[n] += tick * number(signed(after[n] - before[n]))

    return kernel(add_moves, real)


@cache
def keys_kernel(fixed: np.dtype, kinds: int, is_deep: bool) -> Any:
    spare = 8 * fixed.itemsize - 32

    def find_keys(
        x: Array, y: Array, z: Array, kind: Array, slots: Array, rows: int, depth: int, keys: Array
    ) -> None:
        """Find each particle's cell, which is negative in a layer without a slot."""
        for n in range(len(keys)):
            slot = slots[np.uint64(cell_of(x[n], len(slots), spare))]
            row = (slot * rows + cell_of(y[n], rows, spare)) * kinds + (kind[n] if kinds > 1 else 0)
            keys[n] = row * depth + cell_of(z[n], depth, spare) if is_deep else row

    return kernel(find_keys, fixed, kinds, is_deep)


@cache
def buckets_kernel() -> Any:
    def to_buckets(keys: Array, first: int, shift: int, cursors: Array, listed: Array) -> None:
        """Advance the cursor of each key's bucket. List the particle too, if there is room."""
        for n in range(len(keys)):
            if keys[n] >= 0:
                bucket = np.uint64(keys[n] >> shift)
                if len(listed):
                    listed[np.uint64(cursors[bucket])] = first + n
                cursors[bucket] += 1

    return kernel(to_buckets)


@cache
def counting_sort_kernel(is_listed: bool) -> Any:
    def counting_sort(
        keys: Array, listed: Array, low: int, high: int, first: int, ends: Array, order: Array
    ) -> None:
        """Sort the `listed` particles, or else all, whose keys are from `low` up to `high`.

        They go into `order` from `first` on. `ends` gets the place where each cell's particles end.
        """
        count = len(listed) if is_listed else len(keys)
        for cell in range(low, high):
            ends[cell] = 0
        for n in range(count):
            key = keys[np.uint32(listed[n])] if is_listed else keys[n]
            if key >= 0:
                ends[np.uint64(key)] += 1
        for cell in range(low, high):
            size = ends[cell]
            ends[cell] = first
            first += size
        for n in range(count):
            particle = listed[n] if is_listed else n
            key = keys[np.uint32(particle)]
            if key >= 0:
                order[np.uint64(ends[np.uint64(key)])] = particle
                ends[np.uint64(key)] += 1

    return kernel(counting_sort, is_listed)


@macro
def _index_ahead(index: Array, n: int) -> int:
    return index[np.uint64(min(n + AHEAD, len(index) - 1))]


@cache
def take_kernel(dtype: np.dtype) -> Any:
    def take(values: Array, index: Array, out: Array) -> None:
        for n in range(len(index)):
            prefetch(values, _index_ahead(index, n))
            out[n] = values[np.uint32(index[n])]

    return kernel(take, dtype)


@cache
def put_kernel(dtype: np.dtype) -> Any:
    def put(values: Array, index: Array, out: Array) -> None:
        for n in range(len(index)):
            prefetch(out, _index_ahead(index, n))
            out[np.uint32(index[n])] = values[n]

    return kernel(put, dtype)


@cache
def add_at_kernel(*types: np.dtype) -> Any:
    def add_at(totals: Array, index: Array, values: Array) -> None:
        for n in range(len(index)):
            totals[np.uint64(index[n])] += values[n]

    return kernel(add_at, *types)
