"""Mass assignment and force interpolation with B-spline windows (Hockney & Eastwood 1988).

The deposit adds each particle's weight to the mesh cells around it. The gather reads the mesh back
at the particles, with the same window. Both are generated from one definition for every window.

The stencil's cells along z are one SIMD vector. The window's polynomials are compiled in as
constants, so that they stay in registers. `types` are those of the particles' offsets and of the
mesh. Each window and pair of types is compiled, and cached on disk, as a kernel of its own.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..operands import Array, Placement, Slab, Window
from .jit import kernel, macro
from .locate import AHEAD, Row, find_corners
from .simd import load, prefetch, store, total, zeros_like


def _lanes_to_load(width: int) -> int:
    """The width rounded up to a whole SIMD register. The spare lanes may load anything."""
    return max(1 << (width - 1).bit_length(), 4)


def _lanes_to_store(width: int) -> int:
    """Three cells take two stores and four take one. A mesh has room in z for the spare, a zero."""
    return 4 if width == 3 else width


def _in_lanes(
    tables: Sequence[np.ndarray], lanes: Sequence[int], real: np.dtype
) -> tuple[Array, ...]:
    """Lay out each table of a window as one vector for each power, end to end."""
    return tuple(
        np.pad(table, [(0, 0), (0, count - table.shape[1])]).astype(real).ravel()
        for table, count in zip(tables, lanes, strict=True)
    )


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
    zero = zeros_like(load(mesh, at, lanes))
    result = zero
    for a in range(outer[1]):
        line = zero
        for b in range(inner[1]):
            line = line + load(mesh, at + a * outer[2] + b * inner[2], lanes) * inner[0][b]
        result = result + line * outer[0][a]
    return result


@macro
def _prefetch_stencil(mesh: Array, at: int, slab: Slab, width: int, rx: int, ry: int) -> None:
    """Prefetch the cells of a window that begins at `at`, and of its differences in x and y."""
    dx = slab.x_stride
    dy = slab.y_stride
    for across in range(width):
        for x in range(-rx, width + rx):
            prefetch(mesh, at + x * dx + across * dy)
        for y in range(ry):
            prefetch(mesh, at + across * dx - (1 + y) * dy)
            prefetch(mesh, at + across * dx + (width + y) * dy)


@cache
def deposit_kernel(window: Window, weighted: bool, *types: np.dtype) -> Any:
    width = window.width
    degree = window.degree
    rx, ry, rz = window.reaches
    back = (width - 1) // 2
    nx, ny, nz = window.widths
    lanes_x = _lanes_to_load(nx)
    lanes_y = _lanes_to_load(ny)
    lanes = _lanes_to_store(nz)
    table_x, table_y, table_z = _in_lanes(window.tables, (lanes_x, lanes_y, lanes), types[1])

    def deposit(
        offsets: Array,
        place: Placement,
        rows: Array,
        mesh: Array,
        slab: Slab,
        work: Row,
        masses: Array,
        low: int,
        high: int,
    ) -> None:
        """Deposit the given lattice rows, but only into the mesh's stripe low ≤ y < high."""
        dx = slab.x_stride
        dy = slab.y_stride
        for row in rows:
            for k in range(find_corners(offsets, place, row, slab, np.int64(back), work)):
                _prefetch_stencil(mesh, work.corners[k + AHEAD], slab, width, rx, ry)
                corner = work.corners[k]
                y = work.cells[1, k] - back - ry - low
                if corner < 0:
                    continue
                wx = _weights(table_x, work.fractions[0, k], lanes_x, degree)
                wy = _weights(table_y, work.fractions[1, k], lanes_y, degree)
                wz = _weights(table_z, work.fractions[2, k], lanes, degree)
                if weighted:
                    wz = wz * masses[row * place.side + k]
                for b in range(ny):
                    if np.uint64(y + b) < np.uint64(high - low):  # a negative y + b is huge
                        for a in range(nx):
                            at = corner + (a - rx) * dx + (b - ry) * dy - rz
                            store(mesh, at, load(mesh, at, lanes) + wz * wy[b] * wx[a])

    return kernel(deposit, window, weighted, *types)


@cache
def gather_kernel(window: Window, reach: int, *types: np.dtype) -> Any:
    width = window.width
    degree = window.degree
    back = (width - 1) // 2
    wide = width + 2 * reach
    lanes = _lanes_to_load(width)
    wide_lanes = _lanes_to_load(wide)
    tables = window.table, window.difference_table(reach)
    table, differences = _in_lanes(tables, (lanes, wide_lanes), types[1])

    def gather(
        offsets: Array,
        place: Placement,
        rows: Array,
        mesh: Array,
        slab: Slab,
        work: Row,
        factor: float,
        out: Array,
    ) -> None:
        """Interpolate the mesh, or its finite differences, at some rows of particles."""
        dx = slab.x_stride
        dy = slab.y_stride
        for row in rows:
            first = np.uint64(row * place.side)
            for k in range(find_corners(offsets, place, row, slab, np.int64(back), work)):
                _prefetch_stencil(mesh, work.corners[k + AHEAD], slab, width, reach, reach)
                at = work.corners[k]
                particle = first + np.uint64(k)
                if at < 0:
                    continue
                fx = work.fractions[0, k]
                fy = work.fractions[1, k]
                fz = work.fractions[2, k]
                x = _weights(table, fx, lanes, degree), width, dx
                y = _weights(table, fy, lanes, degree), width, dy
                z = _weights(table, fz, lanes, degree)
                if reach == 0:
                    values = _weighted_sum(mesh, at, lanes, x, y) * z
                    out[0][particle] += factor * total(values, width)
                    continue
                d_dx = _weights(differences, fx, wide_lanes, degree), wide, dx
                d_dy = _weights(differences, fy, wide_lanes, degree), wide, dy
                d_dz = _weights(differences, fz, wide_lanes, degree)
                along_x = _weighted_sum(mesh, at - reach * dx, lanes, y, d_dx) * z
                along_y = _weighted_sum(mesh, at - reach * dy, lanes, x, d_dy) * z
                along_z = _weighted_sum(mesh, at - reach, wide_lanes, x, y) * d_dz
                out[0][particle] += factor * total(along_x, width)
                out[1][particle] += factor * total(along_y, width)
                out[2][particle] += factor * total(along_z, wide)

    return kernel(gather, window, reach, *types)


@cache
def gradient_kernel(window: Window, weighted: bool, *types: np.dtype) -> Any:
    width = window.width
    degree = window.degree
    rx, ry, rz = window.reaches
    back = (width - 1) // 2
    nx, ny, nz = window.widths
    all_lanes = tuple(map(_lanes_to_load, window.widths))
    lanes_x, lanes_y, lanes = all_lanes
    tables = _in_lanes(window.tables, all_lanes, types[1])
    derivatives = _in_lanes(window.derivatives, all_lanes, types[1])

    def gather_gradient(
        offsets: Array,
        place: Placement,
        rows: Array,
        mesh: Array,
        slab: Slab,
        work: Row,
        masses: Array,
        factor: float,
        out: Array,
    ) -> None:
        """Interpolate the mesh with the window's derivative, as the adjoint of a deposit does."""
        dx = slab.x_stride
        dy = slab.y_stride
        for row in rows:
            first = np.uint64(row * place.side)
            for k in range(find_corners(offsets, place, row, slab, np.int64(back), work)):
                _prefetch_stencil(mesh, work.corners[k + AHEAD], slab, width, rx, ry)
                at = work.corners[k] - rx * dx - ry * dy - rz
                particle = first + np.uint64(k)
                if work.corners[k] < 0:
                    continue
                fx = work.fractions[0, k]
                fy = work.fractions[1, k]
                fz = work.fractions[2, k]
                x = _weights(tables[0], fx, lanes_x, degree), nx, dx
                y = _weights(tables[1], fy, lanes_y, degree), ny, dy
                z = _weights(tables[2], fz, lanes, degree)
                d_dx = _weights(derivatives[0], fx, lanes_x, degree), nx, dx
                d_dy = _weights(derivatives[1], fy, lanes_y, degree), ny, dy
                d_dz = _weights(derivatives[2], fz, lanes, degree)
                along_x = _weighted_sum(mesh, at, lanes, d_dx, y) * z
                along_y = _weighted_sum(mesh, at, lanes, x, d_dy) * z
                along_z = _weighted_sum(mesh, at, lanes, x, y) * d_dz
                scale = factor * masses[particle] if weighted else factor
                out[0][particle] += scale * total(along_x, nz)
                out[1][particle] += scale * total(along_y, nz)
                out[2][particle] += scale * total(along_z, nz)

    return kernel(gather_gradient, window, weighted, *types)
