"""Measure spherical overdensities (Lacey & Cole 1994) around each halo's potential minimum.

The kernels find the centre by a direct sum, collect the particles around it, and measure their
profile. No result depends on the order of the particles, and so none on the number of ranks.
"""

from functools import cache
from typing import Any

import numpy as np

from ..operands import PADDING, Array, CellList
from .jit import helper, kernel, strict_helper

F = np.float32


@cache
def deepest_kernel() -> Any:
    def deepest(points: Array, spans: Array, candidates: Array, offers: Array, out: Array) -> None:
        """Find each halo's candidate with the lowest potential from the halo's own points.

        `points` (3, count) are float32, in the softening's radius. The rows of `spans` and of
        `offers` are each halo's first and last place in them and in `candidates`.
        """
        x = points[0]
        y = points[1]
        z = points[2]
        for halo in range(len(out)):
            first = spans[halo, 0]
            last = spans[halo, 1]
            best = (0, x[0], y[0], z[0])
            for n in candidates[offers[halo, 0] : offers[halo, 1]]:
                depth = _depth(x[first:last], y[first:last], z[first:last], x[n], y[n], z[n])
                if (depth, x[n], y[n], z[n]) > best:
                    best = (depth, x[n], y[n], z[n])
                    out[halo] = n

    return kernel(deepest)


@strict_helper
def _depth(xs: Array, ys: Array, zs: Array, x: float, y: float, z: float) -> int:
    """The terms are whole numbers, so that their order is of no account."""
    total: Any = 0
    for n in range(len(xs)):
        dx = xs[n] - x
        dy = ys[n] - y
        dz = zs[n] - z
        total += np.int32(F(2**26) * _spline(np.sqrt(dx * dx + dy * dy + dz * dz + F(1e-12))))
    return total


@strict_helper
def _spline(u: Any) -> Any:
    """1/u, softened within u = 1 by the cubic spline of Monaghan & Lattanzio (1985)."""
    newton = F(1) / u
    inner = F(2.8) - u * u * (F(16 / 3) + u * u * (F(6.4) * u - F(9.6)))
    outer = F(32 / 3) + u * (F(-16) + u * (F(9.6) - F(32 / 15) * u))
    outer = F(3.2) - F(1 / 15) * newton - u * u * outer
    return newton if u >= F(1) else outer if u >= F(0.5) else inner


@cache
def within_kernel() -> Any:
    def within(
        cells: CellList, layers: int, centres: Array, radii: Array, cursors: Array, out: Array
    ) -> None:
        """Advance each sphere's cursor for its particles in the first `layers` of the list.

        If `out` has room, note there their squared distances. Those and the `radii` are in boxes.
        `centres` (count, 3) are 64-bit fixed-point, and the list's columns are sorted by z.
        """
        side = len(cells.slots)
        for n in range(len(radii)):
            centre = (centres[n, 0], centres[n, 1], centres[n, 2])
            reach = radii[n] + PADDING
            left, right = _cells(centre[0], reach, side)
            low, high = _cells(centre[1], reach, side)
            cursor = cursors[n]
            for x in range(left, right):
                slot = cells.slots[x % side]
                if 0 <= slot < layers:
                    for y in range(low, high):
                        column = slot * side + (y if 0 <= y < side else y % side)
                        first = cells.starts[column]
                        last = cells.starts[column + 1]
                        cursor = _scan(cells.positions, first, last, centre, radii[n], cursor, out)
            cursors[n] = cursor

    return kernel(within)


@helper
def _cells(centre: Any, reach: float, side: int) -> tuple[int, int]:
    """The cells within reach along one axis, unwrapped, and none twice."""
    first = int(np.floor((centre * 2.0**-64 - reach) * side))
    return first, min(int(np.floor((centre * 2.0**-64 + reach) * side)) + 1, first + side)


@strict_helper
def _scan(
    positions: Array, first: int, last: int, centre: Any, radius: float, cursor: int, out: Array
) -> int:
    """Scan up one column from the sphere's bottom, and on through the box's edge."""
    step = np.uint64((radius + PADDING) * 2.0**64)
    bottom = centre[2] - step
    n = first
    above = last
    while n < above:
        middle = (n + above) >> 1
        n, above = (middle + 1, above) if positions[2, middle] < bottom else (n, middle)
    for _ in range(last - first):
        n = first if n == last else n
        if positions[2, n] - bottom > step + step:
            break
        x = float(np.int64(positions[0, n] - centre[0]))
        y = float(np.int64(positions[1, n] - centre[1]))
        z = float(np.int64(positions[2, n] - centre[2]))
        r2 = (x * x + y * y + z * z) * 2.0**-128
        if r2 <= radius * radius:
            if len(out):
                out[cursor] = r2
            cursor += 1
        n += 1
    return cursor


@cache
def profile_kernel() -> Any:
    def profile(
        r2: Array, ends: Array, least: Array, densities: Array, softening: float, out: Array
    ) -> None:
        """Measure each halo, from the sorted squared distances `r2` of the particles around it.

        A row of `out` gets how many of them have each mean density, and then the largest N(<r)/r
        within the first of those spheres, and that r. A search ends at the first particle that
        falls short, outside a sphere that `least` particles would fill.
        """
        for halo in range(len(ends)):
            mine = r2[ends[halo - 1] if halo else 0 : ends[halo]]
            for which, density in enumerate(densities):
                for n in range(len(mine)):
                    needed2 = (4 / 3 * np.pi * density) ** 2 * float(mine[n]) ** 3
                    if (n + 1.0) ** 2 >= needed2:
                        out[halo, which] = n + 1
                    elif needed2 > least[halo] ** 2:
                        break
            for n in range(int(out[halo, 0])):
                r = max(np.sqrt(float(mine[n])), softening)
                if n + 1 > out[halo, -2] * r:
                    out[halo, -2] = (n + 1) / r
                    out[halo, -1] = r

    return kernel(profile)
