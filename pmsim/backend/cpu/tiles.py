"""Kicks by pairs, in one sweep that sorts, sums and adds while the particles are in the cache.

A tile is the 16 pairs of two blocks of four particles, which fill one SIMD vector. Each pair is
looked at once, and both of its particles get the force. `strips` says how blocks are made.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import Array, PairLaw
from .jit import helper, kernel, macro
from .simd import (
    inverse_sqrt,
    load,
    load_repeated,
    load_tiled,
    multiply_add,
    separation,
    store,
    sum_runs,
    where_below,
    zeros_like,
)
from .strips import (
    BLOCK,
    IDLE,
    LANES,
    TOP,
    WIDTH,
    Blocks,
    Grid,
    Strip,
    height,
    load_strip,
    new_strips,
    unload_strip,
)

BAND = WIDTH - 2  # a strip's own columns, beside one more on either side
CHUNK = 16  # layers in a thread's unit of work
RUN = 8  # blocks that are listed at once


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


class Sources(NamedTuple):
    """One thread's list of the blocks that one block of targets meets, and two constants."""

    blocks: Array
    ramp: Array  # 0, 1, 2 and so on, for a run of blocks
    repeats: Array  # 1 for the lanes of a block's tile with itself that repeat a pair, and else 0


def new_work(particles: int, real: np.dtype) -> tuple[Blocks, Strip, Strip, Sources]:
    """One thread's arrays, for strips of so many particles."""
    blocks, here, ahead = new_strips(particles, real)
    sources = Sources(
        blocks=np.empty(len(blocks.columns) + RUN, np.int32),
        ramp=np.arange(RUN, dtype=np.int32),
        repeats=np.tri(BLOCK, dtype=real).ravel(),
    )
    return blocks, here, ahead, sources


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
def _seat_at(strip: Strip, column: int, level: int) -> Any:
    """The column's first seat at that level or above."""
    return np.int64(strip.seats[np.uint64(WIDTH * level + column)])


@macro
def _list_range(first: int, last: int, sources: Sources, count: int) -> int:
    """Append the blocks first ≤ n < last. The usual short range takes no branch."""
    ramp = load(sources.ramp, 0, RUN)
    store(sources.blocks, count, ramp + first)
    listed = RUN
    while first + listed < last:
        store(sources.blocks, count + listed, ramp + (first + listed))
        listed += RUN
    return count + max(last - first, 0)


@macro
def _list_between(
    strip: Strip, column: int, least: int, levels: Any, sources: Sources, count: int
) -> int:
    """Append the column's blocks, from `least` on, that have a particle in a range of levels."""
    start = _seat_at(strip, column, levels[0])
    end = _seat_at(strip, column, levels[1])
    last = (end + BLOCK - 1) >> 2 if end > start else 0
    return _list_range(max(start >> 2, least), last, sources, count)


@macro
def _list_sources(
    here: Strip, ahead: Strip, shifts: Any, place: Any, low: int, high: int, sources: Sources
) -> int:
    """List what a block meets: the rest of its column, the next one, and three of the next layer.

    `place` is its column and its number. Returns the length of the list.
    """
    column, block = place
    levels = low >> shifts[0], (high >> shifts[0]) + 1
    count = _list_between(here, column, block + 1, levels, sources, 0)
    count = _list_between(here, column + 1, 0, levels, sources, count)
    levels = low >> shifts[1], (high >> shifts[1]) + 1
    count = _list_between(ahead, column - 1, 0, levels, sources, count)
    count = _list_between(ahead, column, 0, levels, sources, count)
    return _list_between(ahead, column + 1, 0, levels, sources, count)


@macro
def _list_wrapped_sources(
    here: Strip, ahead: Strip, shifts: Any, place: Any, low: int, high: int, sources: Sources
) -> int:
    """Do as `_list_sources`, for heights that reach past the bottom or the top of the box."""
    count = 0
    for n in range(5):
        strip = here if n < 2 else ahead
        shift = shifts[0] if n < 2 else shifts[1]
        column = place[0] + (n if n < 2 else n - 3)
        least = place[1] + 1 if n == 0 else 0
        for image in range(-TOP, 2 * TOP, TOP):
            if high + image >= 0 and low + image < TOP:
                levels = max(low + image, 0) >> shift, (min(high + image, TOP - 1) >> shift) + 1
                before = count
                count = _list_between(strip, column, least, levels, sources, count)
                if count > before:  # so that no block is listed twice
                    least = sources.blocks[count - 1] + 1
    return count


@macro
def _heights(blocks: Blocks, block: int, spare_bits: int) -> tuple[int, int]:
    """The least and the greatest height of a block's particles."""
    lowest = TOP
    highest = 0
    for seat in range(BLOCK):
        z = height(blocks.points[np.uint64(LANES * block + 2 * BLOCK + seat)], spare_bits)
        lowest = min(lowest, z)
        highest = max(highest, z)
    return lowest, highest


@macro
def _separations(targets: Any, blocks: Blocks, block: int, law: Coefficients) -> Any:
    """dx, dy, dz and r² for the tile of the targets and a block. r² is in units of the range."""
    at = LANES * block
    dx = separation(load_tiled(blocks.points, at, BLOCK, LANES), targets[0])
    dy = separation(load_tiled(blocks.points, at + BLOCK, BLOCK, LANES), targets[1])
    dz = separation(load_tiled(blocks.points, at + 2 * BLOCK, BLOCK, LANES), targets[2])
    idle = load_tiled(blocks.reals, at + IDLE, BLOCK, LANES)
    return dx, dy, dz, (dx * dx + dy * dy + dz * dz) * law.per_reach2 + idle


@macro
def _recoil(blocks: Blocks, at: int, strength: Any, distance: Any) -> None:
    store(blocks.recoils, at, multiply_add(strength, distance, load(blocks.recoils, at, LANES)))


@macro
def _attract(blocks: Blocks, block: int, sources: Sources, count: int, law: Coefficients) -> None:
    """Set a block's forces from itself and its sources, and add the opposite to their recoils.

    One tile is a long chain of dependent operations, so the next is begun before it ends.
    """
    at = LANES * block
    targets = (
        load_repeated(blocks.points, at, BLOCK, LANES),
        load_repeated(blocks.points, at + BLOCK, BLOCK, LANES),
        load_repeated(blocks.points, at + 2 * BLOCK, BLOCK, LANES),
    )
    limit = load_repeated(blocks.reals, at + IDLE, BLOCK, LANES) * -1 + 1
    dx, dy, dz, r2 = _separations(targets, blocks, block, law)
    r2 = r2 + load(sources.repeats, 0, LANES)
    ax = zeros_like(r2)
    ay = zeros_like(r2)
    az = zeros_like(r2)
    source = block
    for n in range(count + 1):  # the list's entry after the last is looked at in vain
        following = int(sources.blocks[np.uint64(n)])
        next_tile = _separations(targets, blocks, following, law)
        strength = pair_strength(r2, limit, law)
        ax = multiply_add(strength, dx, ax)
        ay = multiply_add(strength, dy, ay)
        az = multiply_add(strength, dz, az)
        _recoil(blocks, 3 * LANES * source, strength, dx)
        _recoil(blocks, 3 * LANES * source + LANES, strength, dy)
        _recoil(blocks, 3 * LANES * source + 2 * LANES, strength, dz)
        dx, dy, dz, r2 = next_tile
        source = following
    store(blocks.forces, 3 * BLOCK * block, sum_runs(ax, BLOCK))
    store(blocks.forces, 3 * BLOCK * block + BLOCK, sum_runs(ay, BLOCK))
    store(blocks.forces, 3 * BLOCK * block + 2 * BLOCK, sum_runs(az, BLOCK))


@helper
def _sum_strip(
    blocks: Blocks,
    here: Strip,
    ahead: Strip,
    shifts: Any,
    width: int,
    spare_bits: int,
    law: Coefficients,
    sources: Sources,
) -> None:
    """Let each block of the strip's own columns meet its sources."""
    for block in range(here.starts[1] >> 2, here.starts[width - 1] >> 2):
        place = np.int64(blocks.columns[np.uint64(block)]), block
        lowest, highest = _heights(blocks, block, spare_bits)
        low = lowest - law.window
        high = highest + law.window
        if low >= 0 and high < TOP:
            count = _list_sources(here, ahead, shifts, place, low, high, sources)
        else:
            count = _list_wrapped_sources(here, ahead, shifts, place, low, high, sources)
        sources.blocks[np.uint64(count)] = block
        _attract(blocks, block, sources, count, law)


@cache
def tiles_kernel(real: np.dtype, terms: int) -> Any:
    spare_bits = 8 * real.itemsize - 32

    def kick(
        positions: Any,
        velocities: Any,
        grid: Grid,
        rows: Array,
        law: Coefficients,
        blocks: Blocks,
        here: Strip,
        ahead: Strip,
        sources: Sources,
    ) -> None:
        """Do the tasks in these `rows`. Positions and velocities are three flat arrays each."""
        for task in rows:
            width = task[3] - task[2] + 2
            shift = load_strip(positions, grid, task[0], task, spare_bits, here, blocks)
            for x in range(task[0], task[1]):
                next_shift = load_strip(positions, grid, x + 1, task, spare_bits, ahead, blocks)
                shifts = shift, next_shift
                _sum_strip(blocks, here, ahead, shifts, width, spare_bits, law, sources)
                unload_strip(here, width, blocks, law.factor, velocities)
                here, ahead = ahead, here
                shift = next_shift
            unload_strip(here, width, blocks, law.factor, velocities)

    return kernel(kick, real, terms)
