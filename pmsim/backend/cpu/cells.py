"""Sort particles into cells by a counting sort, and within cubes along a Hilbert curve.

The counting sort is the distribution counting of Knuth (1998, section 5.2). `backend.curve`
describes the curve. Positions are fixed-point: unsigned integers whose range spans the box.
"""

from functools import cache
from typing import Any

import numpy as np

from ..curve import CELLS_AT_ONCE, LEVELS, LEVELS_AT_ONCE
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
def fixed_point_kernel(source: np.dtype, fixed: np.dtype, is_reversed: bool) -> Any:
    spare_bits = np.uint64(64 - 8 * fixed.itemsize)
    unsigned = fixed.type
    signed = np.dtype(f"i{fixed.itemsize}").type
    tick = 256.0**-fixed.itemsize

    def fixed_point(offsets: Array, first: int, place: Placement, axis: int, out: Array) -> None:
        """Convert one axis of whole rows from the `first` on, with lengths in boxes.

        If it `is_reversed`, the offsets are instead moved to the positions in `out`.
        """
        along_row = place.spacing if axis == 2 else 0.0
        for start in range(0, len(offsets), place.side):
            row = first + start // place.side
            site = (place.first + row // place.side, row % place.side, 0)[axis]
            origin = place.origin[axis] + place.spacing * site
            for k in range(min(place.side, len(offsets) - start)):
                n = np.uint64(start + k)
                turns = origin + along_row * np.int32(k) + place.scale * offsets[n]
                whole = np.uint64(np.int64((turns - np.floor(turns)) * 2.0**62))
                position = unsigned(whole << np.uint64(2) >> spare_bits)
                if is_reversed:
                    offsets[n] += tick / place.scale * signed(out[n] - position)
                else:
                    out[n] = position

    return kernel(fixed_point, source, fixed, is_reversed)


@cache
def keys_kernel(fixed: np.dtype) -> Any:
    spare = 8 * fixed.itemsize - 32

    def find_keys(
        x: Array, y: Array, z: Array, slots: Array, rows: int, depth: int, keys: Array
    ) -> None:
        """Find each particle's cell, which is negative in a layer without a slot."""
        for n in range(len(keys)):
            slot = slots[np.uint64(cell_of(x[n], len(slots), spare))]
            row = slot * rows + cell_of(y[n], rows, spare)
            keys[n] = row * depth + cell_of(z[n], depth, spare)

    return kernel(find_keys, fixed)


@cache
def curve_kernel(fixed: np.dtype) -> Any:
    spare = 8 * fixed.itemsize - 32

    def find_places(
        x: Array, y: Array, z: Array, slots: Array, cubes: int, table: Array, places: Array
    ) -> None:
        """Find each particle's place on its cube's curve, or −1 in a layer without a slot."""
        for n in range(len(places)):
            i = cell_of(x[n], cubes << LEVELS, spare)
            j = cell_of(y[n], cubes << LEVELS, spare)
            k = cell_of(z[n], cubes << LEVELS, spare)
            place = 0
            orientation = 0
            for level in range(1, LEVELS // LEVELS_AT_ONCE + 1):
                shift = LEVELS - level * LEVELS_AT_ONCE
                cell = (i >> shift & 7) << 6 | (j >> shift & 7) << 3 | k >> shift & 7
                entry = np.int64(table[np.uint64(orientation + cell)])
                place = CELLS_AT_ONCE * place + (entry & CELLS_AT_ONCE - 1)
                orientation = entry & -CELLS_AT_ONCE
            places[n] = place if slots[np.uint64(cell_of(x[n], len(slots), spare))] >= 0 else -1

    return kernel(find_places, fixed)


@cache
def pair_up_kernel() -> Any:
    def pair_up(places: Array, index: Array, keys: Array) -> None:
        """Make keys for a sort, with some particles' places above their indices."""
        for n in range(len(index)):
            keys[n] = np.int64(places[np.uint32(index[n])]) << 32 | index[n]

    return kernel(pair_up)


@cache
def number_kernel() -> Any:
    def number(keys: Array, first: int, slots: Array) -> None:
        """Give the particles of the sorted keys the slots from `first` on."""
        for n in range(len(keys)):
            slots[np.uint32(keys[n])] = first + n

    return kernel(number)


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
        """Set out = values[index]."""
        for n in range(len(index)):
            prefetch(values, _index_ahead(index, n))
            out[n] = values[np.uint32(index[n])]

    return kernel(take, dtype)


@cache
def put_kernel(dtype: np.dtype) -> Any:
    def put(values: Array, index: Array, out: Array) -> None:
        """Set out[index] = values."""
        for n in range(len(index)):
            prefetch(out, _index_ahead(index, n))
            out[np.uint32(index[n])] = values[n]

    return kernel(put, dtype)


@cache
def add_at_kernel(*types: np.dtype) -> Any:
    def add_at(totals: Array, index: Array, values: Array) -> None:
        """Add the values to totals[index]."""
        for n in range(len(index)):
            totals[np.uint64(index[n])] += values[n]

    return kernel(add_at, *types)
