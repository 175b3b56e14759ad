"""The pair force of P³M, summed over the 27 cells around each particle.

Cells hold only a few particles each, too few to fill SIMD vectors. So the nine columns of cells
around a column are first merged along z. All neighbours of a cell then lie in one run.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import Array, CellList, PairLaw
from .jit import kernel, macro
from .simd import inverse_sqrt, load, separation, store, total, where_below, zeros_like

VECTOR_BYTES = 64


class Column(NamedTuple):
    """One thread's work arrays."""

    around: Array  # (9,): the first cell of each neighbouring column
    starts: Array  # (cells + 3,): of the levels z = −1 ... cells in `points`, with the total last
    points: Array  # (3, room), fixed-point
    limits: Array  # a vector of ones and a vector of zeros: the range, for lanes in use and not


class Coefficients(NamedTuple):
    """A `PairLaw` in the kernel's precision."""

    per_reach2: float  # takes a squared fixed-point separation to units of the range
    softening2: float
    core: tuple[float, ...]
    long_range: tuple[float, ...]
    factor: float


def coefficients(law: PairLaw, factor: float, real: np.dtype) -> Coefficients:
    number, reach = real.type, law.reach * 256.0**real.itemsize
    core, long_range = tuple(map(number, law.core)), tuple(map(number, law.long_range))
    return Coefficients(
        number(reach**-2), number(law.softening**2), core, long_range, number(factor / reach)
    )


def new_column(cells: CellList, real: np.dtype) -> Column:
    """With room for the fullest nine columns, whose end cells are there twice."""
    side, lanes = len(cells.slots), VECTOR_BYTES // real.itemsize
    room = 18 * int(np.diff(cells.starts[::side]).max(initial=0)) + lanes
    points = np.zeros((3, room), cells.positions.dtype)
    limits = np.repeat(np.array([1, 0], real), lanes)
    return Column(np.empty(9, np.int64), np.empty(side + 3, np.int64), points, limits)


@macro
def _polynomial(terms: tuple[float, ...], x: Any) -> Any:
    result = x * terms[0] + terms[1]
    for n in range(2, len(terms)):
        result = result * x + terms[n]
    return result


@macro
def _merge(cells: CellList, x: int, y: int, column: Column, lanes: int) -> None:
    """Whole vectors are copied, so each copy runs past its end and the next overwrites that."""
    side, filled = len(cells.slots), 0
    for n in range(9):
        slot = cells.slots[(x + n // 3 - 1) % side]
        column.around[n] = (slot * side + (y + n % 3 - 1) % side) * side
    for level in range(side + 2):
        column.starts[level], z = filled, (level - 1) % side
        for n in range(9):
            cell = np.uint64(column.around[n] + z)
            first, last = cells.starts[cell], cells.starts[cell + np.uint64(1)]
            done = 0
            while done == 0 or done < last - first:
                for axis in range(3):
                    values = load(cells.positions[axis], first + done, lanes)
                    store(column.points[axis], filled + done, values)
                done += lanes
            filled += last - first
    column.starts[side + 2] = filled


@cache
def pairs_kernel(real: np.dtype, terms: int) -> Any:
    lanes = VECTOR_BYTES // real.itemsize

    def pairs(
        cells: CellList, columns: Array, law: Coefficients, column: Column, out: Array
    ) -> None:
        """`columns` are x·side + y. The positions must be readable for a vector past their end."""
        side, (xs, ys, zs) = (
            len(cells.slots),
            (column.points[0], column.points[1], column.points[2]),
        )
        zero = zeros_like(load(column.limits, 0, lanes))
        for number in columns:
            _merge(cells, number // side, number % side, column, lanes)
            for z in range(side):
                cell, first, last = column.around[4] + z, column.starts[z], column.starts[z + 3]
                for n in range(cells.starts[cell], cells.starts[cell + 1]):
                    at = cells.positions[0, n], cells.positions[1, n], cells.positions[2, n]
                    ax = ay = az = zero
                    for m in range(first, last, lanes):
                        dx = separation(load(xs, m, lanes), at[0])
                        dy = separation(load(ys, m, lanes), at[1])
                        dz = separation(load(zs, m, lanes), at[2])
                        r2 = (dx * dx + dy * dy + dz * dz) * law.per_reach2
                        per_r = inverse_sqrt(r2)
                        core = _polynomial(law.core, r2)
                        whole = where_below(r2, law.softening2, core, per_r * per_r * per_r)
                        limit = load(column.limits, max(m + lanes - last, 0), lanes)
                        rest = whole - _polynomial(law.long_range, r2)
                        strength = where_below(r2, limit, rest, zero)
                        ax = ax + strength * dx
                        ay = ay + strength * dy
                        az = az + strength * dz
                    out[0, n] = law.factor * total(ax, lanes)
                    out[1, n] = law.factor * total(ay, lanes)
                    out[2, n] = law.factor * total(az, lanes)

    return kernel(pairs, real, terms)
