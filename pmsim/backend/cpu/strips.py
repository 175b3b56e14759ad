"""Brings particles into the cache for a kick by pairs, and adds their forces when it is done.

A strip is a few neighbouring columns of one layer. Loading it sorts each column into levels of z,
and cuts it into blocks of four seats. The sort leaves a table of the seat at which each level of
each column begins, so that finding the particles near a height takes no search.
"""

from typing import Any, NamedTuple

import numpy as np

from ..operands import Array
from .cells import cell_of
from .jit import helper, macro
from .memory import aligned
from .simd import load, store, sum_tiles, zeros_like

BLOCK = 4  # seats
LANES = BLOCK * BLOCK
IDLE = 3 * BLOCK  # where a block's flags lie, after its x, y and z
WIDTH = 32  # the most columns in a strip
TOP = 1 << 32  # of the box, as a height
FINEST = 12  # the most bits of a height by which a column is sorted
LEVELS_A_LAYER = 8  # finer levels than this would rule out few more pairs


class Grid(NamedTuple):
    """The particles in the order of their columns."""

    order: Array
    starts: Array  # of column slot·side + y, with the count last
    slots: Array  # of each layer of the box


class Blocks(NamedTuple):
    """One thread's blocks, of two strips. Vectors are by block, then axis, then seat."""

    points: Array  # fixed-point positions, with room for a fourth axis
    reals: Array  # the same memory, whose fourth axis is 1 for an idle seat and else 0
    index: Array  # of each seat's particle
    columns: Array  # of each block, in its strip
    forces: Array  # on the particles as targets
    recoils: Array  # on the particles as sources: a whole tile for each axis, summed at the end


class Strip(NamedTuple):
    """Where one strip's particles are seated among the blocks."""

    starts: Array  # the first seat of each column, with the end last. The very first never changes
    seats: Array  # the first of each level, by level and then by column, with the ends last
    particles: Array  # as they were collected
    keys: Array  # the place of each of those in `seats`


def new_strips(particles: int, real: np.dtype) -> tuple[Blocks, Strip, Strip]:
    """One thread's arrays, for two strips of so many particles."""
    each = particles // BLOCK + WIDTH
    points = _zeros(2 * each * LANES, real)
    blocks = Blocks(
        points=points.view(f"u{real.itemsize}"),
        reals=points,
        index=np.empty(2 * each * BLOCK, np.int32),
        columns=np.empty(2 * each, np.uint8),
        forces=_zeros(2 * each * 3 * BLOCK, real),
        recoils=_zeros(2 * each * 3 * LANES, real),
    )
    collected = np.empty((2, particles), np.int32)

    def strip(first_seat: int) -> Strip:
        seats = aligned(4 * WIDTH * ((1 << FINEST) + 1)).view(np.int32)
        return Strip(np.full(WIDTH + 1, first_seat, np.int32), seats, *collected)

    return blocks, strip(0), strip(each * BLOCK)


def _zeros(count: int, real: np.dtype) -> np.ndarray:
    values = aligned(count * real.itemsize).view(real)
    values.fill(0)
    return values


@macro
def height(z: Any, spare_bits: int) -> Any:
    """A fixed-point position in 2⁻³² boxes."""
    return np.int64(z >> np.uint64(spare_bits))


@macro
def _lay_out_columns(grid: Grid, layer: int, task: Array, strip: Strip) -> int:
    """Give each column whole blocks. Returns the number of the strip's particles."""
    side = len(grid.slots)
    count = 0
    for column in range(task[3] - task[2] + 2):
        y = task[2] - 1 + column
        y += side if y < 0 else -side if y == side else 0
        size = grid.starts[np.uint64(layer + y + 1)] - grid.starts[np.uint64(layer + y)]
        strip.starts[column + 1] = strip.starts[column] + (size + BLOCK - 1 & -BLOCK)
        count += size
    return count


@macro
def _collect(
    positions: Any, grid: Grid, span: Any, shift: int, spare_bits: int, strip: Strip, count: int
) -> int:
    """Append the particles of some columns, and count each in the row above its level's.

    `span` is the grid's columns first ≤ n < last, and what takes their y to the strip's columns.
    """
    first, last, offset = span
    start = np.uint64(grid.starts[np.uint64(first)])
    size = grid.starts[np.uint64(last)] - grid.starts[np.uint64(first)]
    for n in range(size):
        particle = np.uint32(grid.order[start + np.uint64(n)])
        column = cell_of(positions[1][particle], len(grid.slots), spare_bits) + offset
        key = WIDTH * ((height(positions[2][particle], spare_bits) >> shift) + 1) + column
        strip.particles[np.uint64(count + n)] = particle
        strip.keys[np.uint64(count + n)] = key
        strip.seats[np.uint64(key)] += 1
    return count + size


@macro
def _counts_to_seats(strip: Strip, levels: int) -> None:
    """Turn each level's counts into its first seats. Seating moves those on to the next level's."""
    first = load(strip.starts, 0, WIDTH)
    store(strip.seats, 0, first)
    for level in range(1, levels + 1):
        counts = load(strip.seats, WIDTH * level, WIDTH)
        store(strip.seats, WIDTH * level, first)
        first = first + counts


@macro
def _seat(positions: Any, particle: Any, seat: int, idle: int, blocks: Blocks) -> None:
    at = LANES * (seat >> 2) + (seat & BLOCK - 1)
    blocks.points[np.uint64(at)] = positions[0][particle]
    blocks.points[np.uint64(at + BLOCK)] = positions[1][particle]
    blocks.points[np.uint64(at + 2 * BLOCK)] = positions[2][particle]
    blocks.reals[np.uint64(at + IDLE)] = idle
    blocks.index[np.uint64(seat)] = particle


@macro
def _fill_block(positions: Any, end: int, blocks: Blocks) -> None:
    """Give the block's empty seats, from `end` on, idle copies of the particle before them."""
    if end & BLOCK - 1:
        particle = np.uint32(blocks.index[np.uint64(end - 1)])
        for n in range(BLOCK - 1):  # always as often, which spares a branch
            _seat(positions, particle, min(end + n, end | BLOCK - 1), 1, blocks)


@helper
def load_strip(
    positions: Any, grid: Grid, x: int, task: Array, spare_bits: int, strip: Strip, blocks: Blocks
) -> int:
    """Seat the task's columns of layer x. Returns the shift that takes a height to its level."""
    side = len(grid.slots)
    width = task[3] - task[2] + 2
    layer = grid.slots[x % side] * side
    most_levels = min(_lay_out_columns(grid, layer, task, strip), LEVELS_A_LAYER * side)
    bits = 0
    while 2 << bits <= most_levels and bits < FINEST:
        bits += 1
    shift = 32 - bits
    for level in range((1 << bits) + 1):
        store(strip.seats, WIDTH * level, zeros_like(load(strip.starts, 0, WIDTH)))

    left = (task[2] - 1) % side
    right = task[3] % side
    count = 0
    for span in (
        (layer + left, layer + left + 1, -left),
        (layer + task[2], layer + task[3], 1 - task[2]),
        (layer + right, layer + right + 1, width - 1 - right),
    ):
        count = _collect(positions, grid, span, shift, spare_bits, strip, count)
    _counts_to_seats(strip, 1 << bits)
    for n in range(count):
        key = np.uint32(strip.keys[n])
        seat = np.int64(strip.seats[key])
        strip.seats[key] = seat + 1
        _seat(positions, np.uint32(strip.particles[n]), seat, 0, blocks)
        blocks.columns[np.uint64(seat >> 2)] = key & WIDTH - 1
    for column in range(width):
        _fill_block(positions, strip.seats[np.uint64((WIDTH << bits) + column)], blocks)
    return shift


@macro
def _unload_block(blocks: Blocks, block: int, axis: int, factor: float, velocities: Array) -> None:
    at = 3 * block + axis
    recoil = load(blocks.recoils, LANES * at, LANES)
    force = load(blocks.forces, BLOCK * at, BLOCK)
    change = (force - sum_tiles(recoil, BLOCK)) * factor
    store(blocks.recoils, LANES * at, zeros_like(recoil))
    store(blocks.forces, BLOCK * at, zeros_like(force))
    for seat in range(BLOCK):  # an idle copy adds zero
        velocities[np.uint32(blocks.index[np.uint64(BLOCK * block + seat)])] += change[seat]


@helper
def unload_strip(strip: Strip, width: int, blocks: Blocks, factor: float, velocities: Any) -> None:
    """Add the strip's forces to the particles' velocities, and clear them."""
    for block in range(strip.starts[0] >> 2, strip.starts[width] >> 2):
        _unload_block(blocks, block, 0, factor, velocities[0])
        _unload_block(blocks, block, 1, factor, velocities[1])
        _unload_block(blocks, block, 2, factor, velocities[2])
