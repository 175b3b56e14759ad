"""Kicks by pairs, in one sweep that sorts, sums and adds while the particles are in the cache.

A strip is a few neighbouring columns of one layer. Loading it sorts each column along z, and cuts
it into blocks of four particles. A tile is the 16 pairs of two blocks, which fill one SIMD vector.
Each pair is looked at once, and both of its particles get the force.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import Array
from .cells import cell_of
from .jit import helper, kernel, macro
from .memory import aligned
from .pairs import AHEAD, COLUMNS, Coefficients, polynomial
from .simd import (
    inverse_sqrt,
    leading_below,
    load,
    load_repeated,
    load_tiled,
    multiply_add,
    separation,
    store,
    sum_runs,
    sum_tiles,
    where_below,
    zeros_like,
)

BLOCK = 4  # particles
LANES = BLOCK * BLOCK
LOOK = 8  # blocks whose bounds are compared at once
BAND = 48  # columns in a strip, beside one more on either side
CHUNK = 16  # layers in a thread's unit of work
HEIGHT_BITS = 29  # of z in a block's bounds, which leaves room to reach past the box
FINEST = 12  # bits of z by which a column is sorted, at most


class Strip(NamedTuple):
    """Work arrays for the blocks of one strip. Vectors are by block, then axis, then particle."""

    points: Array  # fixed-point positions
    idle: Array  # 1 for the places in a column's last block that hold no particle, and else 0
    index: Array  # of the particles
    bottoms: Array  # bounds on each block's z, which rise along a column
    tops: Array
    forces: Array  # on the particles as targets
    recoils: Array  # on the particles as sources: a whole tile for each axis, summed at the end
    columns: Array  # the first block of each column, with the total last


class Scratch(NamedTuple):
    """One thread's other work arrays."""

    points: Array  # x, y, z and the index of each particle of a strip, as they were collected
    columns: Array  # of each of those, in the strip
    levels: Array  # a counter for each level of z
    by_level: Array  # the strip's particles in that order
    cursors: Array  # for each column of the strip
    window: Array  # the first and last block in range, in each of the five columns of sources
    sources: Array  # the blocks that one block of targets meets


class Grid(NamedTuple):
    """The particles in the order of their columns."""

    order: Array
    starts: Array  # of column slot·side + y, with the count last
    slots: Array  # of each layer of the box


def tasks(own: tuple[int, int], side: int) -> list[np.ndarray]:
    """The threads' tasks, as rows (first x, last x, first y, last y).

    They come in rounds, within which no two share a particle.

    So threads cannot race, and each kick sums in the same order for any number of them.
    """
    layers = own[1] - own[0]
    chunks = min(max(layers // CHUNK // 2 * 2, 2), layers // 2 * 2) or layers
    bands = min(-(-side // (2 * BAND)) * 2, side // 4 * 2) or 1
    x, y = (n.ravel() for n in np.mgrid[:chunks, :bands])
    along_x = [own[0] + n * layers // max(chunks, 1) for n in (x, x + 1)]
    rows = np.column_stack([*along_x, y * side // bands, (y + 1) * side // bands])
    colours = 2 * (x % 2) + y % 2
    return [rows[colours == colour] for colour in np.unique(colours)]


def largest_strip(grid: Grid, rounds: list[np.ndarray]) -> int:
    """The most particles that a strip of these tasks holds."""
    side = len(grid.slots)
    counts = np.diff(grid.starts).reshape(-1, side)
    first, last = np.unique(np.concatenate(rounds)[:, 2:], axis=0).T
    inner = np.add.reduceat(counts, first, axis=1)
    return int((inner + counts[:, first - 1] + counts[:, last % side]).max())


def new_work(particles: int, real: np.dtype) -> tuple[Strip, Strip, Scratch]:
    """One thread's arrays, for strips of so many particles."""
    blocks = particles // BLOCK + BAND + 2 + LOOK

    def strip() -> Strip:
        return Strip(
            points=np.empty(3 * BLOCK * blocks, f"u{real.itemsize}"),
            idle=np.empty(BLOCK * blocks, real),
            index=np.empty(BLOCK * blocks, np.int32),
            bottoms=np.zeros(blocks, np.int32),
            tops=np.zeros(blocks, np.int32),
            forces=np.zeros(3 * BLOCK * blocks, real),
            recoils=aligned_zeros(3 * LANES * blocks, real),
            columns=np.empty(BAND + 3, np.int64),
        )

    scratch = Scratch(
        points=np.empty(4 * particles, f"u{real.itemsize}"),
        columns=np.empty(particles, np.uint8),
        levels=np.empty((1 << FINEST) + 1, np.int32),
        by_level=np.empty(particles, np.int32),
        cursors=np.empty(BAND + 2, np.int64),
        window=np.empty(2 * COLUMNS, np.int64),
        sources=np.empty(2 * blocks + LOOK, np.int32),
    )
    return strip(), strip(), scratch


def aligned_zeros(count: int, real: np.dtype) -> np.ndarray:
    values = aligned(count * real.itemsize).view(real)
    values.fill(0)
    return values


@macro
def _height(z: Any, spare_bits: int) -> Any:
    return np.int64(z >> np.uint64(spare_bits + 32 - HEIGHT_BITS))


@macro
def _collect(
    positions: Any,
    grid: Grid,
    first: int,
    last: int,
    offset: int,
    spare: int,
    work: Scratch,
    count: int,
) -> int:
    """Append the particles of the grid's columns first ≤ n < last. The strip's are y + `offset`."""
    x, y, z = positions
    side = len(grid.slots)
    start = np.uint64(grid.starts[np.uint64(first)])
    size = grid.starts[np.uint64(last)] - grid.starts[np.uint64(first)]
    for n in range(size):
        particle = np.uint32(grid.order[start + np.uint64(n)])
        at = np.uint64(4 * (count + n))
        work.points[at] = x[particle]
        work.points[at + np.uint64(1)] = y[particle]
        work.points[at + np.uint64(2)] = z[particle]
        work.points[at + np.uint64(3)] = particle
        work.columns[np.uint64(count + n)] = cell_of(y[particle], side, spare) + offset
    return count + size


@macro
def _sort_by_height(count: int, spare: int, work: Scratch) -> int:
    """Fill `by_level` by a counting sort. Returns the bits of a height that it has disregarded."""
    bits = 0
    while 2 << bits <= count and bits < FINEST:
        bits += 1
    shift = HEIGHT_BITS - bits
    for level in range((1 << bits) + 1):
        work.levels[np.uint64(level)] = 0
    for n in range(count):
        level = _height(work.points[np.uint64(4 * n + 2)], spare) >> shift
        work.levels[np.uint64(level + 1)] += 1
    total = 0
    for level in range(1 << bits):
        total += work.levels[np.uint64(level)]
        work.levels[np.uint64(level)] = total
    for n in range(count):
        level = _height(work.points[np.uint64(4 * n + 2)], spare) >> shift
        place = work.levels[np.uint64(level)]
        work.levels[np.uint64(level)] = place + 1
        work.by_level[np.uint32(place)] = n
    return shift


@macro
def _put(strip: Strip, seat: int, work: Scratch, n: int, idle: int) -> None:
    """Seat the collected particle n."""
    at = 3 * seat - 2 * (seat & BLOCK - 1)
    for axis in range(3):
        strip.points[np.uint64(at + BLOCK * axis)] = work.points[np.uint64(4 * n + axis)]
    strip.index[np.uint64(seat)] = work.points[np.uint64(4 * n + 3)]
    strip.idle[np.uint64(seat)] = idle


@helper
def _load_strip(
    positions: Any, grid: Grid, x: int, task: Array, spare: int, strip: Strip, work: Scratch
) -> None:
    """Sort the task's columns of layer x: first all by z, then, keeping that order, by column."""
    side = len(grid.slots)
    width = task[3] - task[2] + 2
    layer = grid.slots[x % side] * side
    left = (task[2] - 1) % side
    right = task[3] % side
    count = _collect(positions, grid, layer + left, layer + left + 1, -left, spare, work, 0)
    count = _collect(
        positions, grid, layer + task[2], layer + task[3], 1 - task[2], spare, work, count
    )
    count = _collect(
        positions, grid, layer + right, layer + right + 1, width - 1 - right, spare, work, count
    )
    blocks = 0
    for column in range(width):
        y = left if column == 0 else right if column == width - 1 else task[2] - 1 + column
        size = grid.starts[np.uint64(layer + y + 1)] - grid.starts[np.uint64(layer + y)]
        strip.columns[column] = blocks
        work.cursors[column] = BLOCK * blocks
        blocks += (size + BLOCK - 1) >> 2
    strip.columns[width] = blocks

    shift = _sort_by_height(count, spare, work)
    for place in range(count):
        n = np.int64(work.by_level[np.uint64(place)])
        cursor = np.uint64(work.columns[np.uint64(n)])
        seat = work.cursors[cursor]
        work.cursors[cursor] = seat + 1
        _put(strip, seat, work, n, 0)
    for column in range(width):
        _fill_block(strip, work.cursors[column])
    for block in range(blocks):
        lowest = _height(strip.points[np.uint64(3 * BLOCK * block + 2 * BLOCK)], spare)
        highest = _height(strip.points[np.uint64(3 * BLOCK * block + 3 * BLOCK - 1)], spare)
        strip.bottoms[np.uint64(block)] = lowest >> shift << shift
        strip.tops[np.uint64(block)] = highest | (1 << shift) - 1


@macro
def _fill_block(strip: Strip, end: int) -> None:
    """Give the empty seats from `end` on idle copies of the particle before."""
    if end & BLOCK - 1 == 0:
        return
    block = end >> 2
    last = (end & BLOCK - 1) - 1
    for seat in range(1, BLOCK):
        source = min(seat, last)
        for axis in range(3):
            at = 3 * BLOCK * block + BLOCK * axis
            strip.points[np.uint64(at + seat)] = strip.points[np.uint64(at + source)]
        strip.index[np.uint64(BLOCK * block + seat)] = strip.index[
            np.uint64(BLOCK * block + source)
        ]
        strip.idle[np.uint64(BLOCK * block + seat)] = seat > last


@macro
def _unload_block(strip: Strip, block: int, axis: int, factor: float, velocities: Array) -> None:
    at = 3 * block + axis
    recoil = load(strip.recoils, LANES * at, LANES)
    force = load(strip.forces, BLOCK * at, BLOCK)
    change = (force - sum_tiles(recoil, BLOCK)) * factor
    store(strip.recoils, LANES * at, zeros_like(recoil))
    store(strip.forces, BLOCK * at, zeros_like(force))
    for seat in range(BLOCK):  # an idle copy adds zero
        velocities[np.uint32(strip.index[np.uint64(BLOCK * block + seat)])] += change[seat]


@helper
def _unload_strip(strip: Strip, width: int, factor: float, velocities: Any) -> None:
    """Add the strip's forces to the particles' velocities, and clear them."""
    for block in range(strip.columns[width]):
        _unload_block(strip, block, 0, factor, velocities[0])
        _unload_block(strip, block, 1, factor, velocities[1])
        _unload_block(strip, block, 2, factor, velocities[2])


@macro
def _first_from(bounds: Array, block: int, end: int, limit: int) -> int:
    """The first block from this one on whose bound is at least `limit`, or else `end`."""
    skipped = leading_below(load(bounds, block, LOOK), limit)
    while skipped == LOOK and block + LOOK < end:
        block += LOOK
        skipped = leading_below(load(bounds, block, LOOK), limit)
    return min(block + skipped, end)


@macro
def _list_range(first: int, last: int, sources: Array, count: int) -> int:
    """Append the blocks of a range. The usual short one is written without a branch."""
    for n in range(LOOK):
        sources[np.uint64(count + n)] = first + n
    for block in range(first + LOOK, last):
        sources[np.uint64(count + block - first)] = block
    return count + last - first


@macro
def _list_sources(
    strip: Strip, column: int, n: int, least: int, low: int, high: int, work: Scratch, count: int
) -> int:
    """Append the column's blocks from `least` on that lie between two heights, or their images."""
    end = strip.columns[np.uint64(column + 1)]
    first = _first_from(strip.tops, work.window[2 * n], end, low)
    last = _first_from(strip.bottoms, work.window[2 * n + 1], end, high + 1)
    work.window[2 * n] = first
    work.window[2 * n + 1] = last
    first = max(first, least)
    last = max(last, first)
    count = _list_range(first, last, work.sources, count)
    if low < 0:
        wrapped = _first_from(strip.tops, last, end, low + (1 << HEIGHT_BITS))
        count = _list_range(wrapped, end, work.sources, count)
    if high >> HEIGHT_BITS and least < first:
        wrapped = _first_from(strip.bottoms, least, first, high + 1 - (1 << HEIGHT_BITS))
        count = _list_range(least, wrapped, work.sources, count)
    return count


@macro
def _tile(targets: Any, strip: Strip, block: int, law: Coefficients) -> Any:
    """The strength of each pair of the targets and a block, and their separations."""
    x, y, z, idle = targets
    dx = separation(load_tiled(strip.points, 3 * BLOCK * block, BLOCK, LANES), x)
    dy = separation(load_tiled(strip.points, 3 * BLOCK * block + BLOCK, BLOCK, LANES), y)
    dz = separation(load_tiled(strip.points, 3 * BLOCK * block + 2 * BLOCK, BLOCK, LANES), z)
    r2 = (dx * dx + dy * dy + dz * dz) * law.per_reach2 + (
        idle + load_tiled(strip.idle, BLOCK * block, BLOCK, LANES)
    )
    per_r = inverse_sqrt(r2)
    whole = where_below(r2, law.softening2, polynomial(law.core, r2), per_r * per_r * per_r)
    strength = where_below(r2, 1, whole - polynomial(law.long_range, r2), zeros_like(r2))
    return strength, dx, dy, dz


@macro
def _attract(
    targets: Any, sums: Any, strip: Strip, sources: Array, count: int, law: Coefficients
) -> Any:
    """Add the listed blocks' pull to the targets' `sums`, and its opposite to their recoils."""
    ax, ay, az = sums
    for n in range(count):
        block = np.int64(sources[n])
        strength, dx, dy, dz = _tile(targets, strip, block, law)
        ax = multiply_add(strength, dx, ax)
        ay = multiply_add(strength, dy, ay)
        az = multiply_add(strength, dz, az)
        at = 3 * LANES * block
        recoils = strip.recoils
        store(recoils, at, multiply_add(strength, dx, load(recoils, at, LANES)))
        store(recoils, at + LANES, multiply_add(strength, dy, load(recoils, at + LANES, LANES)))
        at += 2 * LANES
        store(recoils, at, multiply_add(strength, dz, load(recoils, at, LANES)))
    return ax, ay, az


@helper
def _sum_column(here: Strip, ahead: Strip, column: int, law: Coefficients, work: Scratch) -> None:
    """Let each block meet the rest of its column, the next column, and three of the next layer."""
    reach = (law.window >> 32 - HEIGHT_BITS) + 1
    for n in range(COLUMNS):
        columns = ahead.columns if AHEAD[n][0] else here.columns
        first = columns[column + AHEAD[n][1]]
        work.window[2 * n] = first
        work.window[2 * n + 1] = first
    for block in range(here.columns[column], here.columns[column + 1]):
        low = here.bottoms[np.uint64(block)] - reach
        high = here.tops[np.uint64(block)] + reach
        targets = (
            load_repeated(here.points, 3 * BLOCK * block, BLOCK, LANES),
            load_repeated(here.points, 3 * BLOCK * block + BLOCK, BLOCK, LANES),
            load_repeated(here.points, 3 * BLOCK * block + 2 * BLOCK, BLOCK, LANES),
            load_repeated(here.idle, BLOCK * block, BLOCK, LANES),
        )
        strength, dx, dy, dz = _tile(targets, here, block, law)
        sums = strength * dx, strength * dy, strength * dz

        count = _list_sources(here, column, 0, block + 1, low, high, work, 0)
        least = here.columns[np.uint64(column + 1)]
        count = _list_sources(here, column + 1, 1, least, low, high, work, count)
        sums = _attract(targets, sums, here, work.sources, count, law)
        count = 0
        for n in range(2, COLUMNS):
            least = ahead.columns[np.uint64(column + n - 3)]
            count = _list_sources(ahead, column + n - 3, n, least, low, high, work, count)
        sums = _attract(targets, sums, ahead, work.sources, count, law)
        store(here.forces, 3 * BLOCK * block, sum_runs(sums[0], BLOCK))
        store(here.forces, 3 * BLOCK * block + BLOCK, sum_runs(sums[1], BLOCK))
        store(here.forces, 3 * BLOCK * block + 2 * BLOCK, sum_runs(sums[2], BLOCK))


@cache
def tiles_kernel(real: np.dtype, terms: int) -> Any:
    spare_bits = 8 * real.itemsize - 32

    def kick(
        positions: Any,
        velocities: Any,
        grid: Grid,
        rows: Array,
        law: Coefficients,
        here: Strip,
        ahead: Strip,
        work: Scratch,
    ) -> None:
        """Do the tasks in these `rows`. Positions and velocities are three flat arrays each."""
        for task in rows:
            width = task[3] - task[2] + 2
            _load_strip(positions, grid, task[0], task, spare_bits, here, work)
            for x in range(task[0], task[1]):
                _load_strip(positions, grid, x + 1, task, spare_bits, ahead, work)
                for column in range(1, width - 1):
                    _sum_column(here, ahead, column, law, work)
                _unload_strip(here, width, law.factor, velocities)
                here, ahead = ahead, here
            _unload_strip(here, width, law.factor, velocities)

    return kernel(kick, real, terms)
