"""Deposit and gather, each generated from one definition for every window.

The stencil's cells along z are one SIMD vector. `types` are those of the particles' offsets and of
the mesh: each pair of them is compiled, and cached on disk, as a kernel of its own.
"""

from functools import cache
from typing import Any

import numpy as np

from ..operands import Array, Placement, Slab
from .jit import kernel, macro
from .locate import AHEAD, Row, find_corners
from .simd import load, prefetch, store, total, zeros_like

Reaches = tuple[int, int, int]


def lanes_for(width: int) -> int:
    """The width rounded up to a whole SIMD register. The spare lanes may load anything."""
    return max(1 << (width - 1).bit_length(), 4)


def lanes_to_store(width: int) -> int:
    """Three cells take two stores and four take one. A mesh has room in z for the spare, a zero."""
    return 4 if width == 3 else width


@macro
def _weights(table: Array, fraction: float, lanes: int, degree: int) -> Any:
    """A window's weights along one axis, as a vector."""
    result = load(table, 0, lanes)
    for power in range(1, degree + 1):
        result = result * fraction + load(table, power * lanes, lanes)
    return result


@macro
def _weighted_sum(mesh: Array, at: int, lanes: int, outer: Any, inner: Any) -> Any:
    """Sum vectors of the mesh over two axes, each given as (weights, count, stride)."""
    result = zero = zeros_like(load(mesh, at, lanes))
    for a in range(outer[1]):
        line = zero
        for b in range(inner[1]):
            line = line + load(mesh, at + a * outer[2] + b * inner[2], lanes) * inner[0][b]
        result = result + line * outer[0][a]
    return result


@macro
def _prefetch_rows(mesh: Array, at: int, slab: Slab) -> None:
    """Fetch the 2 × 2 mesh rows that end at `at`: those that the last lattice row did not use."""
    for x in range(2):
        for y in range(2):
            prefetch(mesh, at - x * slab.x_stride - y * slab.y_stride)


@cache
def deposit_kernel(
    width: int, degree: int, reaches: Reaches, weighted: bool, *types: np.dtype
) -> Any:
    back, (rx, ry, rz) = (width - 1) // 2, reaches
    nx, ny, nz = width + 2 * rx, width + 2 * ry, lanes_to_store(width + 2 * rz)

    def deposit(
        offsets: Array,
        place: Placement,
        rows: Array,
        mesh: Array,
        slab: Slab,
        work: Row,
        tables: Array,
        masses: Array,
        low: int,
        high: int,
    ) -> None:
        """Deposit the given lattice rows, but only into the mesh's band low ≤ y < high."""
        dx, dy = slab.x_stride, slab.y_stride
        for row in rows:
            for k in range(find_corners(offsets, place, row, slab, np.int64(back), work)):
                _prefetch_rows(mesh, work.corners[k + AHEAD] + (width - 1) * (dx + dy), slab)
                corner, y = work.corners[k], work.cells[1, k] - back - ry
                if corner < 0 or y + ny <= low or y >= high:
                    continue
                wx = _weights(tables[0], work.fractions[0, k], nx, degree)
                wy = _weights(tables[1], work.fractions[1, k], ny, degree)
                wz = _weights(tables[2], work.fractions[2, k], nz, degree)
                if weighted:
                    wz = wz * masses[row * place.side + k]
                for b in range(ny):
                    if low <= y + b < high:
                        for a in range(nx):
                            at = corner + (a - rx) * dx + (b - ry) * dy - rz
                            store(mesh, at, load(mesh, at, nz) + wz * wy[b] * wx[a])

    return kernel(deposit, width, degree, *reaches, weighted, *types)


@cache
def gather_kernel(width: int, degree: int, reach: int, *types: np.dtype) -> Any:
    back, wide = (width - 1) // 2, width + 2 * reach
    lanes, wide_lanes = lanes_for(width), lanes_for(wide)

    def gather(
        offsets: Array,
        place: Placement,
        rows: Array,
        mesh: Array,
        slab: Slab,
        work: Row,
        table: Array,
        slopes: Array,
        factor: float,
        out: Array,
    ) -> None:
        dx, dy = slab.x_stride, slab.y_stride
        far_corner = (width - 1) * (dx + dy) + reach * dx
        for row in rows:
            first = np.uint64(row * place.side)
            for k in range(find_corners(offsets, place, row, slab, np.int64(back), work)):
                _prefetch_rows(mesh, work.corners[k + AHEAD] + far_corner, slab)
                at, particle = work.corners[k], first + np.uint64(k)
                if at < 0:
                    continue
                fx, fy, fz = work.fractions[0, k], work.fractions[1, k], work.fractions[2, k]
                x = _weights(table, fx, lanes, degree), width, dx
                y = _weights(table, fy, lanes, degree), width, dy
                z = _weights(table, fz, lanes, degree)
                if reach == 0:
                    values = _weighted_sum(mesh, at, lanes, x, y) * z
                    out[0][particle] += factor * total(values, width)
                    continue
                slope_x = _weights(slopes, fx, wide_lanes, degree), wide, dx
                slope_y = _weights(slopes, fy, wide_lanes, degree), wide, dy
                slope_z = _weights(slopes, fz, wide_lanes, degree)
                along_x = _weighted_sum(mesh, at - reach * dx, lanes, slope_x, y) * z
                along_y = _weighted_sum(mesh, at - reach * dy, lanes, slope_y, x) * z
                along_z = _weighted_sum(mesh, at - reach, wide_lanes, x, y) * slope_z
                out[0][particle] += factor * total(along_x, width)
                out[1][particle] += factor * total(along_y, width)
                out[2][particle] += factor * total(along_z, wide)

    return kernel(gather, width, degree, reach, *types)


@cache
def gradient_kernel(
    width: int, degree: int, reaches: Reaches, weighted: bool, *types: np.dtype
) -> Any:
    back, (rx, ry, rz) = (width - 1) // 2, reaches
    nx, ny, nz = (width + 2 * reach for reach in reaches)
    lanes_x, lanes_y, lanes = map(lanes_for, (nx, ny, nz))

    def gather_gradient(
        offsets: Array,
        place: Placement,
        rows: Array,
        mesh: Array,
        slab: Slab,
        work: Row,
        tables: Array,
        derivatives: Array,
        masses: Array,
        factor: float,
        out: Array,
    ) -> None:
        dx, dy = slab.x_stride, slab.y_stride
        far_corner = (width - 1 + rx) * dx + (width - 1 + ry) * dy
        for row in rows:
            first = np.uint64(row * place.side)
            for k in range(find_corners(offsets, place, row, slab, np.int64(back), work)):
                _prefetch_rows(mesh, work.corners[k + AHEAD] + far_corner, slab)
                at, particle = work.corners[k] - rx * dx - ry * dy - rz, first + np.uint64(k)
                if work.corners[k] < 0:
                    continue
                fx, fy, fz = work.fractions[0, k], work.fractions[1, k], work.fractions[2, k]
                x = _weights(tables[0], fx, lanes_x, degree), nx, dx
                y = _weights(tables[1], fy, lanes_y, degree), ny, dy
                z = _weights(tables[2], fz, lanes, degree)
                slope_x = _weights(derivatives[0], fx, lanes_x, degree), nx, dx
                slope_y = _weights(derivatives[1], fy, lanes_y, degree), ny, dy
                slope_z = _weights(derivatives[2], fz, lanes, degree)
                along_x = _weighted_sum(mesh, at, lanes, slope_x, y) * z
                along_y = _weighted_sum(mesh, at, lanes, x, slope_y) * z
                along_z = _weighted_sum(mesh, at, lanes, x, y) * slope_z
                scale = factor * masses[particle] if weighted else factor
                out[0][particle] += scale * total(along_x, nz)
                out[1][particle] += scale * total(along_y, nz)
                out[2][particle] += scale * total(along_z, nz)

    return kernel(gather_gradient, width, degree, *reaches, weighted, *types)
