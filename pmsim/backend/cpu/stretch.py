"""Stretch the velocities about each mesh node's mean flow, to correct those of the preset pm.

The correction is pmsim's own, and `force.heating` derives it. The nodes' sums have the shape
(planes, rows, SUMS, length), so that one particle's lie close together and a row's can be worked on
as vectors. The node at z = size is an image of the first.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import Array
from .jit import helper, kernel, macro
from .simd import inverse_sqrt, load, prefetch, store, total, where_below

SUMS = 5  # on a node: the mass, the three components of the momentum, and the sum of v²
LANES = 16
AHEAD = 24  # how many particles ahead the nodes are prefetched
MARGIN = 3  # the planes and rows of nodes beyond those of the cells


class Law(NamedTuple):
    """The constants of `force.heating`."""

    heat: float
    onset: float
    floor: float
    tiny: float


def shape_of_nodes(planes: int, rows: int, size: int) -> tuple[int, ...]:
    """For so many planes and rows of a mesh's cells. A row holds whole vectors."""
    return planes + MARGIN, rows + MARGIN, SUMS, (size // LANES + 1) * LANES


@macro
def _wrapped(index: int, size: int) -> int:
    """An index that is at most one period outside the mesh."""
    if index < 0:
        return index + size
    return index - size if index >= size else index


@macro
def _located(x: float, first: int, size: int, like: Any) -> Any:
    """The node below a coordinate, counted from `first`, and the CIC weight of the next one."""
    below = np.floor(x)
    return _wrapped(np.int64(below) - first, size), type(like)(x - below)


@macro
def _both_weights(fraction: float, ends: Array) -> Any:
    """The CIC weights of the nodes below and above, as a vector."""
    return load(ends, 0, 2) + load(ends, 2, 2) * fraction


@macro
def _add_sums(flat: Array, at: int, length: int, weights: Any, values: Any) -> None:
    """Add a particle's values to those of two nodes along z."""
    for which in range(SUMS):
        store(flat, at, load(flat, at, 2) + weights * values[which])
        at += length


@macro
def _prefetch_nodes(x: Array, n: int, first_row: int, nodes: Array, sums: int) -> None:
    """Start to fetch the first sums on the nodes around a later particle."""
    _, rows, _, length = nodes.shape
    soon = min(np.int64(n) + AHEAD, x.shape[1] - 1)
    line = np.int64(x[0, soon]) * rows + np.int64(x[1, soon]) - first_row + 1
    for offset in (0, 1, rows, rows + 1):
        for which in range(sums):
            prefetch(nodes, ((line + offset) * SUMS + which) * length + np.int64(x[2, soon]))


@helper
def _deposit(x: Array, v: Array, first_row: int, size: int, ends: Array, nodes: Array) -> None:
    planes, rows, _, length = nodes.shape
    flat = nodes.reshape(-1)
    one = ends[0]
    dy = SUMS * length
    dx = rows * dy
    for n in range(np.uint64(x.shape[1])):
        _prefetch_nodes(x, n, first_row, nodes, SUMS)
        plane, fx = _located(x[0, n], 0, size, one)
        row, fy = _located(x[1, n], first_row - 1, size, one)
        z, fz = _located(x[2, n], 0, size, one)
        low = _both_weights(fz, ends) * (one - fx)
        high = _both_weights(fz, ends) * fx
        values = one, v[0, n], v[1, n], v[2, n], v[0, n] ** 2 + v[1, n] ** 2 + v[2, n] ** 2
        while row < rows - 1 and plane < planes - 1:  # twice, at the ends of a whole period
            at = plane * dx + row * dy + z
            _add_sums(flat, at, length, low * (one - fy), values)
            _add_sums(flat, at + dy, length, low * fy, values)
            _add_sums(flat, at + dx, length, high * (one - fy), values)
            _add_sums(flat, at + dx + dy, length, high * fy, values)
            row += size


@helper
def _relax(flat: Array, start: int, size: int, length: int, law: Law) -> None:
    """Replace a row's masses by the stretch, and its momenta by the stretch times the flow."""
    for first in range(start, start + SUMS * length, length):
        flat[first] += flat[first + size]
        flat[first + size] = flat[first]
    for at in range(start, start + length, LANES):
        mass = load(flat, at, LANES) + law.tiny
        root = inverse_sqrt(mass)
        per_mass = root * root
        ux = load(flat, at + length, LANES) * per_mass
        uy = load(flat, at + 2 * length, LANES) * per_mass
        uz = load(flat, at + 3 * length, LANES) * per_mass
        spread = load(flat, at + 4 * length, LANES) * per_mass - (ux * ux + uy * uy + uz * uz)
        variance = where_below(spread, 0, 0, spread) * (1 / 3) + mass * law.floor
        rest = inverse_sqrt((mass * mass + law.onset**2) * variance) * mass
        grown = rest * rest * mass * inverse_sqrt(inverse_sqrt(root)) * law.heat + 1
        stretch = grown * inverse_sqrt(grown) - 1
        store(flat, at, stretch)
        store(flat, at + length, ux * stretch)
        store(flat, at + 2 * length, uy * stretch)
        store(flat, at + 3 * length, uz * stretch)


@macro
def _interpolated(flat: Array, at: int, dx: int, dy: int, weights: Any) -> Any:
    low = load(flat, at, 2) * weights[0] + load(flat, at + dy, 2) * weights[1]
    return low + load(flat, at + dx, 2) * weights[2] + load(flat, at + dx + dy, 2) * weights[3]


@helper
def _gather(
    x: Array, v: Array, first_row: int, size: int, ends: Array, nodes: Array, out: Array
) -> None:
    _, rows, _, length = nodes.shape
    flat = nodes.reshape(-1)
    one = ends[0]
    dy = SUMS * length
    dx = rows * dy
    for n in range(np.uint64(out.shape[1])):
        _prefetch_nodes(x, n, first_row, nodes, SUMS - 1)
        plane, fx = _located(x[0, n], 0, size, one)
        row, fy = _located(x[1, n], first_row, size, one)
        z, fz = _located(x[2, n], 0, size, one)
        if row >= rows - MARGIN:
            continue
        low = _both_weights(fz, ends) * (one - fx)
        high = _both_weights(fz, ends) * fx
        weights = low * (one - fy), low * fy, high * (one - fy), high * fy
        at = plane * dx + (row + 1) * dy + z
        stretch = _interpolated(flat, at, dx, dy, weights)
        for axis in range(3):
            flow = _interpolated(flat, at + (1 + axis) * length, dx, dy, weights)
            out[axis, n] = total(stretch * v[axis, n] - flow, 2)


@cache
def stretch_kernel(real: np.dtype) -> Any:
    ends = np.array([1, 0, -1, 1], real)  # the two CIC weights are (1, 0) + fraction·(−1, 1)

    def stretched(
        x: Array, v: Array, stripe: Any, size: int, law: Law, nodes: Array, out: Array
    ) -> None:
        """Set `out` to the changes of v, for the first particles that lie in a stripe of y.

        `x` is in cells, from the plane below those particles. `nodes` must be zero.
        """
        planes, rows, _, length = nodes.shape
        _deposit(x, v, stripe[0], size, ends, nodes)
        for plane in range(1, planes - 1):
            for row in range(1, rows - 1):
                _relax(nodes.reshape(-1), (plane * rows + row) * SUMS * length, size, length, law)
        _gather(x, v, stripe[0], size, ends, nodes, out)

    return kernel(stretched, real)
