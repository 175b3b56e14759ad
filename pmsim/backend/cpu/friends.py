"""Friends of friends by union-find, on cells so small that all particles in one are friends.

Two such cells are joined by the first pair of friends found, so dense cores cost little (Creasey
2018, arXiv:1805.04911). Most cells are empty: only their columns along z are indexed, and each
column is sorted. Positions are 64-bit fixed-point.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..base import Backend
from ..operands import Array, CellList, Linking
from .cells import cell_of
from .jit import helper, kernel, macro, strict_helper

MANY_PAIRS = 256  # from here on it pays to look at a cell's bounding box first


class _Forest(NamedTuple):
    parent: Array  # of each particle: an earlier one of its group, or itself
    level: Array  # its cell along z
    after: Array  # the first particle after that cell
    filled: (
        Array  # of each column: a bit for each 64th of z that is at most a step above a particle
    )


def link(backend: Backend, cells: CellList, order: Array, linking: Linking) -> Array:
    """Do as `Backend.link_friends`."""
    sort, join, flatten = _kernels()
    types = np.uint32, np.int32, np.uint32  # Numba checks a signed index for being negative
    parent, level, after = (backend.borrow(order.shape, dtype) for dtype in types)
    forest = _Forest(parent, level, after, backend.borrow(cells.starts.shape, np.int64))
    slots = int(cells.slots.max()) + 1

    def link_stripe(stripe: slice) -> slice:
        sort(cells, order, linking, stripe.start, stripe.stop, forest)
        join(cells, linking, stripe.start, stripe.stop, False, forest)
        return stripe

    for stripe in backend.for_parts(link_stripe, slots):  # threads must not share a tree
        join(cells, linking, stripe.start, stripe.stop, True, forest)
    flatten(forest.parent)
    return parent.view(np.int32)


@cache
def _kernels() -> tuple[Any, Any, Any]:
    return kernel(_sort_columns), kernel(_join_columns), kernel(_flatten)


def _sort_columns(
    cells: CellList, order: Array, linking: Linking, low: int, high: int, forest: _Forest
) -> None:
    """Sort the columns of the slots low ≤ slot < high, and plant a tree in each of their cells."""
    side = len(cells.slots)
    z = cells.positions[2]
    for column in range(low * side, high * side):
        first = cells.starts[column]
        last = cells.starts[column + 1]
        _shell_sort(cells.positions, order, first, last)
        filled = 0
        for n in range(first, last):
            filled |= 1 << cell_of(z[n], 64, 32) | 1 << cell_of(z[n] + linking.step, 64, 32)
            forest.level[n] = cell_of(z[n], side, 32)
            same = linking.cliques and n > first and forest.level[n] == forest.level[n - 1]
            forest.parent[n] = forest.parent[n - 1] if same else n
            forest.after[forest.parent[n]] = n + 1
        forest.filled[column] = filled if linking.step >> np.uint64(58) == 0 else -(last > first)


@helper
def _shell_sort(positions: Array, order: Array, first: int, last: int) -> None:
    xs = positions[0]
    ys = positions[1]
    zs = positions[2]
    gap = 1
    while gap < (last - first) // 6:
        gap = 3 * gap + 1
    while gap:
        for n in range(first + gap, last):
            x = xs[n]
            y = ys[n]
            z = zs[n]
            index = order[n]
            at = n
            while at - gap >= first and zs[at - gap] > z:
                below = at - gap
                xs[at] = xs[below]
                ys[at] = ys[below]
                zs[at] = zs[below]
                order[at] = order[below]
                at = below
            xs[at] = x
            ys[at] = y
            zs[at] = z
            order[at] = index
        gap //= 3


def _join_columns(
    cells: CellList, linking: Linking, low: int, high: int, seams: bool, forest: _Forest
) -> None:
    """Join the columns of a stripe of slots to their neighbours within it, or else outside it."""
    side = len(cells.slots)
    reach = linking.reach
    starts = cells.starts
    for x in range(side):
        slot = cells.slots[x]
        for dx in range(reach + 1 if low <= slot < high else 0):
            other = cells.slots[(x + dx) % side]
            if other < 0 or (low <= other < high) == seams:
                continue
            for y in range(side):
                own = np.uint64(slot * side + y)
                filled = forest.filled[own]
                ours = (starts[own], starts[own + np.uint64(1)])
                for near in range(y - reach if dx else y, y + reach + 1 if filled else -side):
                    column = np.uint64(other * side + (near if 0 <= near < side else near % side))
                    if not filled & forest.filled[column]:  # as for most, which saves their walk
                        continue
                    theirs = starts[column], starts[column + np.uint64(1)]
                    _join(cells.positions, linking, ours, theirs, 0, forest)
                    if forest.level[ours[0]] < reach:  # across the box's edge
                        _join(cells.positions, linking, ours, theirs, side, forest)
                    if forest.level[theirs[0]] < reach:
                        _join(cells.positions, linking, theirs, ours, side, forest)


@macro
def _join(
    positions: Array, linking: Linking, ours: Any, theirs: Any, lift: int, forest: _Forest
) -> None:
    """Walk up two columns side by side, with ours lifted by some levels."""
    levels = forest.level
    after = forest.after
    a = np.uint32(ours[0])
    start = np.uint32(theirs[0])
    end = np.uint32(theirs[1])
    while a < ours[1] and start < end:
        level = levels[a] + lift
        b = start
        if levels[start] < level - linking.reach:
            start = after[start]
            continue
        while b < end and levels[b] <= level + linking.reach:
            if forest.parent[a] != forest.parent[b]:
                one = _root(forest.parent, a)
                other = _root(forest.parent, b)
                if one != other and _touch(positions, a, b, after, linking.length2):
                    forest.parent[max(one, other)] = min(one, other)
            b = after[b]
        a = after[a]


@macro
def _root(parent: Array, n: Any) -> Any:
    while parent[n] != parent[parent[n]]:
        parent[parent[n]] = parent[parent[parent[n]]]
        parent[n] = parent[parent[n]]
    return parent[n]


@strict_helper
def _touch(positions: Array, a: int, b: int, after: Array, length2: float) -> bool:
    """Whether the cells that begin with the particles a and b hold a pair of friends."""
    is_large = (after[a] - a) * (after[b] - b) > MANY_PAIRS
    low = (0.0, 0.0, 0.0)
    high = (0.0, 0.0, 0.0)
    for m in range(b, after[b] if is_large else b):
        x, y, z = _separation(positions, m, b)
        low = min(low[0], x), min(low[1], y), min(low[2], z)
        high = max(high[0], x), max(high[1], y), max(high[2], z)
    for n in range(a, after[a]):
        if is_large and _gap2(_separation(positions, n, b), low, high) > 1.000001 * length2:
            continue
        for m in range(b, after[b]):
            x, y, z = _separation(positions, n, m)
            if x * x + y * y + z * z <= length2:
                return True
    return False


@strict_helper
def _gap2(point: Any, low: Any, high: Any) -> float:
    """The squared distance from a point to the nearest image of a box."""
    gap2 = 0.0
    for axis in range(3):
        apart = abs(point[axis] - (low[axis] + high[axis]) / 2)
        gap2 += max(min(apart, 2.0**64 - apart) - (high[axis] - low[axis]) / 2, 0.0) ** 2
    return gap2


@macro
def _separation(positions: Array, n: int, m: int) -> tuple[float, float, float]:
    return (
        float(np.int64(positions[0, n] - positions[0, m])),
        float(np.int64(positions[1, n] - positions[1, m])),
        float(np.int64(positions[2, n] - positions[2, m])),
    )


def _flatten(parent: Array) -> None:
    for n in range(len(parent)):
        parent[n] = parent[parent[n]]
