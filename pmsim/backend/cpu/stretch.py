"""Stretches the motions about each mesh node's mean flow, as `force.heating` describes.

The nodes' sums have the shape (planes, rows, SUMS, length), so that one particle's lie close
together and a row's can be worked on as vectors. The node at z = size is an image of the first.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import Array
from .jit import kernel, macro
from .simd import inverse_sqrt, load, store, total, where_below, zeros_like

SUMS = 5  # on a node: the mass, the three components of the momentum, and the sum of v²
LANES = 16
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


@cache
def stretch_kernel(real: np.dtype) -> Any:
    one = real.type(1)
    zero = real.type(0)
    third = real.type(1 / 3)
    ends = np.array([1, 0, -1, 1], real)  # the two CIC weights are (1, 0) + fraction·(−1, 1)

    @macro
    def deposit(x: Array, v: Array, band: Any, size: int, nodes: Array) -> None:
        planes, rows, _, length = nodes.shape
        flat = nodes.reshape(-1)
        for n in range(x.shape[1]):
            plane, fx = _located(x[0, n], 0, size, one)
            row, fy = _located(x[1, n], band[0] - 1, size, one)
            z, fz = _located(x[2, n], 0, size, one)
            along_z = load(ends, 0, 2) + load(ends, 2, 2) * fz
            values = one, v[0, n], v[1, n], v[2, n], v[0, n] ** 2 + v[1, n] ** 2 + v[2, n] ** 2
            while row < rows - 1 and plane < planes - 1:  # twice, at the ends of a whole period
                for a in range(2):
                    for b in range(2):
                        weights = along_z * ((fx if a else one - fx) * (fy if b else one - fy))
                        start = ((plane + a) * rows + row + b) * SUMS * length + z
                        for which in range(SUMS):
                            at = start + which * length
                            store(flat, at, load(flat, at, 2) + weights * values[which])
                row += size

    @macro
    def relax(flat: Array, start: int, size: int, length: int, law: Law) -> None:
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
            variance = where_below(spread, zero, zero, spread) * third + mass * law.floor
            rest = inverse_sqrt((mass * mass + law.onset**2) * variance) * mass
            grown = rest * rest * mass * inverse_sqrt(inverse_sqrt(root)) * law.heat + one
            stretch = grown * inverse_sqrt(grown) - one
            store(flat, at, stretch)
            store(flat, at + length, ux * stretch)
            store(flat, at + 2 * length, uy * stretch)
            store(flat, at + 3 * length, uz * stretch)

    @macro
    def gather(x: Array, v: Array, band: Any, size: int, nodes: Array, out: Array) -> None:
        _, rows, _, length = nodes.shape
        flat = nodes.reshape(-1)
        for n in range(out.shape[1]):
            plane, fx = _located(x[0, n], 0, size, one)
            row, fy = _located(x[1, n], band[0], size, one)
            z, fz = _located(x[2, n], 0, size, one)
            if row >= rows - MARGIN:
                continue
            along_z = load(ends, 0, 2) + load(ends, 2, 2) * fz
            stretch = zeros_like(along_z)
            ux = stretch
            uy = stretch
            uz = stretch
            for a in range(2):
                for b in range(2):
                    weights = along_z * ((fx if a else one - fx) * (fy if b else one - fy))
                    at = ((plane + a) * rows + row + 1 + b) * SUMS * length + z
                    stretch = stretch + load(flat, at, 2) * weights
                    ux = ux + load(flat, at + length, 2) * weights
                    uy = uy + load(flat, at + 2 * length, 2) * weights
                    uz = uz + load(flat, at + 3 * length, 2) * weights
            out[0, n] = total(stretch * v[0, n] - ux, 2)
            out[1, n] = total(stretch * v[1, n] - uy, 2)
            out[2, n] = total(stretch * v[2, n] - uz, 2)

    def stretched(
        x: Array, v: Array, band: Any, size: int, law: Law, nodes: Array, out: Array
    ) -> None:
        """Set `out` to the changes of v, for those of the first particles that lie in a band of y.

        `x` is in cells, from the plane below those particles. `nodes` must be zero.
        """
        planes, rows, _, length = nodes.shape
        deposit(x, v, band, size, nodes)
        for plane in range(1, planes - 1):
            for row in range(1, rows - 1):
                relax(nodes.reshape(-1), (plane * rows + row) * SUMS * length, size, length, law)
        gather(x, v, band, size, nodes, out)

    return kernel(stretched, real)
