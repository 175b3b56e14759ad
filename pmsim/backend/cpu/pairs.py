"""The pair force of P³M. Each pair is looked at once, and both of its particles get the force.

The targets are a few neighbours in one column of cells. Their sources lie within range along z, in
the rest of that column and in the four columns ahead of it. One wide SIMD vector holds all pairs
of the targets and a run of sources.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import Array, CellList, PairLaw
from .jit import kernel, macro
from .simd import (
    add_between,
    inverse_sqrt,
    load,
    load_tiled,
    multiply_add,
    separation,
    store,
    sum_runs,
    sum_tiles,
    where_below,
    zeros_like,
)

TARGETS = 4
RUN_BYTES = 32  # of sources, on each axis
COLUMNS = 5  # of sources
AHEAD = ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1))  # their places in x and y, from the targets'
BAND = 8  # columns in a thread's unit of work


class Scratch(NamedTuple):
    """One thread's work arrays."""

    ahead: Array  # the first cell of each list of sources: five of kind 0, then five of kind 1
    chosen: Array  # (TARGETS,): their places in the cell list
    targets: Array  # (3, TARGETS·run), fixed-point: each fills a run of lanes
    idle: Array  # zeros and then ones, which put the lanes without a target out of range
    limits: Array  # a run of ones and then zeros: the range, for lanes in use and not


class Coefficients(NamedTuple):
    """A `PairLaw` in the kernel's precision."""

    window: int  # the range in 2⁻³² boxes
    per_reach2: float  # takes a squared fixed-point separation to units of the range
    softening2: float
    core: tuple[float, ...]
    long_range: tuple[float, ...]
    factor: float


def coefficients(law: PairLaw, factor: float, real: np.dtype) -> Coefficients:
    number = real.type
    reach = law.reach * 256.0**real.itemsize
    core = tuple(map(number, law.core))
    long_range = tuple(map(number, law.long_range))
    squares = number(reach**-2), number(law.softening**2)
    return Coefficients(law.window, *squares, core, long_range, number(factor / reach))


def new_scratch(real: np.dtype) -> Scratch:
    run = RUN_BYTES // real.itemsize
    targets = np.empty((3, TARGETS * run), f"u{real.itemsize}")
    limits = np.repeat(np.array([1, 0], real), run)
    idle = np.repeat(np.array([0, 1], real), TARGETS * run)
    return Scratch(np.empty(2 * COLUMNS, int), np.empty(TARGETS, int), targets, idle, limits)


def rounds(own: tuple[int, int], side: int) -> list[np.ndarray]:
    """Bands of columns (x, first y, last y), in rounds within which no two share a source.

    So threads cannot race, and each force sums in the same order for any number of them.
    """
    count = max(side // BAND // 2 * 2, 1)
    x, band = (n.ravel() for n in np.mgrid[own[0] : own[1], :count])
    bands = np.column_stack([x, band * side // count, (band + 1) * side // count])
    colours = 2 * np.where(x == side // 2 * 2, 2, x % 2) + band % 2  # an odd last layer meets x = 0
    return [bands[colours == colour] for colour in np.unique(colours)]


@macro
def polynomial(terms: tuple[float, ...], x: Any) -> Any:
    result = x * terms[0] + terms[1]
    for n in range(2, len(terms)):
        result = result * x + terms[n]
    return result


@macro
def pair_strength(r2: Any, limit: Any, law: Coefficients) -> Any:
    per_r = inverse_sqrt(r2)
    core = polynomial(law.core, r2)
    whole = where_below(r2, law.softening2, core, per_r * per_r * per_r)
    return where_below(r2, limit, whole - polynomial(law.long_range, r2), zeros_like(r2))


@macro
def _top_bits(position: Any, run: int) -> Any:
    """Positions in 2⁻³² boxes."""
    return np.int64(position >> np.uint64(8 * RUN_BYTES // run - 32))


@macro
def _take_aim(
    cells: CellList, count: int, window: int, scratch: Scratch, run: int
) -> tuple[int, int]:
    """Fill in the targets. Returns the levels of z in range, which may wrap past the top."""
    bottom = 1 << 32
    top = 0
    for target in range(TARGETS):
        n = np.uint64(scratch.chosen[min(target, count - 1)])
        z = _top_bits(cells.positions[2, n], run)
        bottom = min(bottom, z)
        top = max(top, z)
        for axis in range(3):
            for lane in range(run):
                scratch.targets[axis, run * target + lane] = cells.positions[axis, n]
    low = (bottom - window) * cells.depth >> 32
    high = (top + window) * cells.depth >> 32
    start = low + cells.depth if low < 0 else low
    return start, start + min(high + 1 - low, cells.depth)


@macro
def _recoil(
    out: Array, at: int, forces: Any, factor: float, first: int, end: int, run: int
) -> None:
    """Add the recoil of those of a run of sources that lie in [first, end).

    Masked stores can be slow.
    """
    change = sum_tiles(forces, run) * -factor
    if first <= at <= end - run:
        store(out, at, change + load(out, at, run))
    else:
        add_between(out, at, change, first, end)


@macro
def _attract(
    cells: CellList,
    count: int,
    lists: int,
    shared: bool,
    law: Coefficients,
    scratch: Scratch,
    out: Array,
    run: int,
    lanes: int,
) -> None:
    """Add the forces between `count` chosen targets and their sources.

    Within their own column, the targets pull on those after them, and each feels the others.
    If that column is `shared` with another rank, they feel all of it and pull on none.
    """
    low, high = _take_aim(cells, count, law.window, scratch, run)
    x = load(scratch.targets[0], 0, lanes)
    y = load(scratch.targets[1], 0, lanes)
    z = load(scratch.targets[2], 0, lanes)
    idle = load(scratch.idle, (TARGETS - count) * run, lanes)
    ax = zeros_like(separation(x, x))
    ay = zeros_like(ax)
    az = zeros_like(ax)
    for wraps in range(2 if high > cells.depth else 1):
        below, above = (0, high - cells.depth) if wraps else (low, min(high, cells.depth))
        for n in range(lists):
            first = np.int64(cells.starts[np.uint64(scratch.ahead[n] + below)])
            last = np.int64(cells.starts[np.uint64(scratch.ahead[n] + above)])
            end = np.int64(cells.starts[np.uint64(scratch.ahead[n] + cells.depth)])
            pulled = first
            if n % COLUMNS == 0:
                first = first if shared else max(first, scratch.chosen[0])
                pulled = end if shared else min(max(scratch.chosen[0] + count, first), end)
            for m in range(first, last, run):
                dx = separation(load_tiled(cells.positions[0], m, run, lanes), x)
                dy = separation(load_tiled(cells.positions[1], m, run, lanes), y)
                dz = separation(load_tiled(cells.positions[2], m, run, lanes), z)
                r2 = (dx * dx + dy * dy + dz * dz) * law.per_reach2 + idle
                limit = load_tiled(scratch.limits, max(m + run - last, 0), run, lanes)
                strength = pair_strength(r2, limit, law)
                ax = multiply_add(strength, dx, ax)
                ay = multiply_add(strength, dy, ay)
                az = multiply_add(strength, dz, az)
                _recoil(out[0], m, strength * dx, law.factor, pulled, end, run)
                _recoil(out[1], m, strength * dy, law.factor, pulled, end, run)
                _recoil(out[2], m, strength * dz, law.factor, pulled, end, run)
    fx = sum_runs(ax, TARGETS)
    fy = sum_runs(ay, TARGETS)
    fz = sum_runs(az, TARGETS)
    for target in range(count):
        at = np.uint64(scratch.chosen[target])
        out[0, at] += law.factor * fx[target]
        out[1, at] += law.factor * fy[target]
        out[2, at] += law.factor * fz[target]


@macro
def _sum_column(
    cells: CellList,
    x: int,
    y: int,
    law: Coefficients,
    scratch: Scratch,
    out: Array,
    run: int,
    lanes: int,
) -> None:
    """Sum the forces on a column's particles within this rank's span, a few at a time."""
    side = len(cells.slots)
    low, high = cells.span
    shared = low * side >= (x << 32) + side or high * side < (x + 1) << 32
    for n in range(COLUMNS):
        column = cells.slots[(x + AHEAD[n][0]) % side] * side + (y + AHEAD[n][1]) % side
        scratch.ahead[n] = column * cells.kinds * cells.depth
        scratch.ahead[n + COLUMNS] = scratch.ahead[n] + cells.depth
    for kind in range(cells.kinds):
        cell = scratch.ahead[COLUMNS * kind]
        count = 0
        last = cells.starts[cell + cells.depth]
        lists = COLUMNS * (cells.kinds - kind)
        for n in range(cells.starts[cell], last):
            if low <= _top_bits(cells.positions[0, np.uint64(n)], run) < high:
                scratch.chosen[count] = n
                count += 1
            if count == TARGETS or (count and n == last - 1):
                _attract(cells, count, lists, shared, law, scratch, out, run, lanes)
                count = 0


@cache
def pairs_kernel(real: np.dtype, terms: int) -> Any:
    run = RUN_BYTES // real.itemsize
    lanes = TARGETS * run

    def pairs(
        cells: CellList, bands: Array, law: Coefficients, scratch: Scratch, out: Array
    ) -> None:
        """The positions and `out` must be readable for a run past their ends."""
        for band in bands:
            for y in range(band[1], band[2]):
                _sum_column(cells, band[0], y, law, scratch, out, run, lanes)

    return kernel(pairs, real, terms)
