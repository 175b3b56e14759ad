"""Kernels between particles and the mesh, each generated from one definition for every window.

They take one lattice row at a time: first a vectorised loop finds the cells of the whole row, then
a second loop visits the mesh. The `types` of each factory tell its cached variants apart.
"""

from functools import cache
from typing import Any

import numpy as np

from ..operands import Array, Placement, Slab
from .jit import helper, kernel, macro
from .simd import load, prefetch, store

HOP = 1


@helper
def _position(place: Placement, row: int, axis: int, k: int, offset: float) -> float:
    """One coordinate of particle k in a row. Sender and receiver must agree on every bit of it."""
    site = (place.first + row // place.side, row % place.side, 0)[axis]
    step = place.spacing if axis == 2 else 0.0
    return place.origin[axis] + place.spacing * site + step * np.int32(k) + place.scale * offset


@helper
def _wrap(cell: float, size: int) -> int:
    """A whole-numbered float modulo size. The clamp keeps absurd values inside the mesh."""
    wrapped = np.int32(cell - size * np.floor((cell + 0.5) * (1.0 / size)))
    return min(max(wrapped, np.int32(0)), np.int32(size - 1))


@helper
def _locate(
    offsets: Array, place: Placement, row: int, size: int, cells: Array, fractions: Array
) -> int:
    """Find each particle's cell and its distance from that cell's middle. Returns their count."""
    begin = row * place.side
    count = min(place.side, offsets[0].size - begin)
    for axis in range(3):
        along, cell, fraction = offsets[axis][begin:], cells[axis], fractions[axis]
        for k in range(count):
            position = _position(place, row, axis, k, along[k])
            below = np.floor(position)
            cell[k] = _wrap(below, size)
            fraction[k] = position - below - 0.5
    return count


@helper
def _corner(slab: Slab, cells: Array, k: int, back: int) -> int:
    """The flat index of the stencil's first cell."""
    x, y, z = cells[0, k] - slab.start - back, cells[1, k] - back, cells[2, k] - back
    return slab.origin + x * slab.x_stride + y * slab.y_stride + z


@macro
def _weights(table: Array, fraction: float, width: int, degree: int) -> Any:
    """The window's weights along one axis, as a vector."""
    result = load(table, 0, width)
    for power in range(1, degree + 1):
        result = result * fraction + load(table, power * width, width)
    return result


@macro
def _across(mesh: Array, at: int, distance: int, width: int) -> Any:
    return load(mesh, at + distance, width) - load(mesh, at - distance, width)


@helper
def _dot(first: Any, second: Any, width: int) -> float:
    product = first * second
    total = product[0]
    for lane in range(1, width):
        total += product[lane]
    return total


@cache
def deposit_kernel(width: int, degree: int, *types: np.dtype) -> Any:
    back = (width - 1) // 2

    def deposit(
        offsets: Array,
        place: Placement,
        rows: Array,
        table: Array,
        mesh: Array,
        slab: Slab,
        cells: Array,
        fractions: Array,
        low: int,
        high: int,
    ) -> None:
        """Deposit the given lattice rows, but only into the mesh's band low ≤ y < high."""
        for row in rows:
            count = _locate(offsets, place, row, slab.size, cells, fractions)
            # Neighbours write to overlapping vectors, which stalls the CPU, so hop over them.
            for start in range(HOP):
                for k in range(start, count, HOP):
                    x, y = cells[0, k] - slab.start, cells[1, k] - back
                    if x < 0 or x >= slab.planes or y + width <= low or y >= high:
                        continue
                    corner = _corner(slab, cells, k, back)
                    wx = _weights(table, fractions[0, k], width, degree)
                    wy = _weights(table, fractions[1, k], width, degree)
                    wz = _weights(table, fractions[2, k], width, degree)
                    for b in range(width):
                        if low <= y + b < high:
                            for a in range(width):
                                at = corner + a * slab.x_stride + b * slab.y_stride
                                store(mesh, at, load(mesh, at, width) + wz * wy[b] * wx[a])

    return kernel(deposit, width, degree, *types)


@cache
def gather_kernel(width: int, degree: int, reach: int, *types: np.dtype) -> Any:
    back = (width - 1) // 2
    near, far = {0: (0, 0), 1: (1 / 2, 0), 2: (2 / 3, -1 / 12)}[reach]

    def gather(
        offsets: Array,
        place: Placement,
        rows: Array,
        table: Array,
        mesh: Array,
        slab: Slab,
        cells: Array,
        fractions: Array,
        factor: float,
        out: Array,
    ) -> None:
        dx, dy = slab.x_stride, slab.y_stride
        zero = load(table, 0, width) * 0.0
        for row in rows:
            for k in range(_locate(offsets, place, row, slab.size, cells, fractions)):
                if not slab.start <= cells[0, k] < slab.start + slab.planes:
                    continue
                corner = _corner(slab, cells, k, back)
                wx = _weights(table, fractions[0, k], width, degree)
                wy = _weights(table, fractions[1, k], width, degree)
                wz = _weights(table, fractions[2, k], width, degree) * factor
                x = y = z = far_x = far_y = far_z = zero
                for a in range(width):
                    for b in range(width):
                        at, weight = corner + a * dx + b * dy, wx[a] * wy[b]
                        if reach == 0:
                            x = x + load(mesh, at, width) * weight
                        if reach >= 1:
                            x = x + _across(mesh, at, dx, width) * weight
                            y = y + _across(mesh, at, dy, width) * weight
                            z = z + _across(mesh, at, 1, width) * weight
                        if reach == 2:
                            far_x = far_x + _across(mesh, at, 2 * dx, width) * weight
                            far_y = far_y + _across(mesh, at, 2 * dy, width) * weight
                            far_z = far_z + _across(mesh, at, 2, width) * weight
                particle = row * place.side + k
                if reach == 0:
                    out[0][particle] += _dot(x, wz, width)
                else:
                    out[0][particle] += _dot(x * near + far_x * far, wz, width)
                    out[1][particle] += _dot(y * near + far_y * far, wz, width)
                    out[2][particle] += _dot(z * near + far_z * far, wz, width)

    return kernel(gather, width, degree, reach, *types)


@cache
def strays_kernel(*types: np.dtype) -> Any:
    def strays(
        offsets: Array,
        place: Placement,
        begin: int,
        end: int,
        slab: Slab,
        owners: Array,
        cursors: Array,
        positions: Array,
        index: Array,
        pack: bool,
    ) -> None:
        """Advance its owner's cursor for each particle outside the slab, packing it if asked."""
        for row in range(begin // place.side, (end + place.side - 1) // place.side):
            first, last = max(begin, row * place.side), min(end, (row + 1) * place.side)
            along, outside = offsets[0][first:last], 0
            for k in range(len(along)):
                x = _position(place, row, 0, k, along[k])
                outside += (x < slab.start) | (x >= slab.start + slab.planes)
            for particle in range(first, last if outside else first):
                k = particle - row * place.side
                x = _position(place, row, 0, k, offsets[0][particle])
                cell = _wrap(np.floor(x), slab.size)
                if slab.start <= cell < slab.start + slab.planes:
                    continue
                slot = cursors[owners[cell]]
                cursors[owners[cell]] += 1
                if pack:
                    index[slot] = particle
                    for axis in range(3):
                        offset = offsets[axis][particle]
                        positions[axis, slot] = _position(place, row, axis, k, offset)

    return kernel(strays, *types)
