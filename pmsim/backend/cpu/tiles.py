"""The kernels of the pair force. A tile is the 16 pairs of two blocks, which fill one SIMD vector.

Lane 4·i + j is the pair of the target's seat i and the source's seat j. Within one thread's task,
each tile is looked at once, and its source recoils. A tile between two tasks, or with a ghost, is
looked at from both sides. So threads cannot race, and any number of them gives the same bits.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import FULL, SEATS, Array, Blocks, PairLaw
from .boxes import Tiles, greatest, least
from .jit import kernel, macro
from .seats import BLOCK
from .simd import (
    bits_below,
    load,
    load_repeated,
    load_tiled,
    masked,
    multiply_add,
    polynomial,
    rough_inverse_sqrt,
    separation,
    shuffler,
    store,
    where_below,
    zeros_like,
)

LANES = SEATS * SEATS
NEWTON_STEP = 1.5  # the factor that `_strength` leaves out of 1/r³
EACH_TARGET = 0x1111  # times a source's taken seats, this gives their lanes
SAME_SEAT = 0x8421  # the lanes in which a block's tile with itself pairs a particle with itself
TARGET_LANES = np.array(
    [sum(FULL << SEATS * n for n in range(SEATS) if taken >> n & 1) for taken in range(FULL + 1)]
)


def _by_quarters(*order: int) -> Any:
    """A shuffle of whole quarters: 0 to 3 from the first vector, and 4 to 7 from the second."""
    return shuffler(SEATS * quarter + n for quarter in order for n in range(SEATS))


def _within_quarters(*order: int) -> Any:
    """A shuffle within each quarter: 0 to 3 from the first vector, and 4 to 7 from the second."""
    return shuffler(SEATS * q + n % SEATS + LANES * (n // SEATS) for q in range(4) for n in order)


_lower_quarters = _by_quarters(0, 1, 4, 5)
_upper_quarters = _by_quarters(2, 3, 6, 7)
_swapped_quarters = _by_quarters(2, 3, 0, 1)
_even_quarters = _by_quarters(0, 2, 4)
_odd_quarters = _by_quarters(1, 3, 5)
_lower_lanes = _within_quarters(0, 1, 4, 5)
_upper_lanes = _within_quarters(2, 3, 6, 7)
_swapped_lanes = _within_quarters(2, 3, 0, 1)
_even_lanes = shuffler(SEATS * seat + lane for lane in (0, 2, LANES) for seat in range(SEATS))
_odd_lanes = shuffler(SEATS * seat + lane for lane in (1, 3, LANES + 1) for seat in range(SEATS))


class Coefficients(NamedTuple):
    """A `PairLaw` in the kernel's precision, over NEWTON_STEP. Polynomials are in r²."""

    per_reach2: float  # takes a squared fixed-point separation to units of the range
    softening2: float
    core: tuple[float, ...]  # with the last term of the mesh's share taken off
    mesh: tuple[float, ...]  # minus the mesh's share
    factor: float


def coefficients(law: PairLaw, factor: float, real: np.dtype) -> Coefficients:
    number = real.type
    reach = law.reach * 256.0**real.itemsize
    return Coefficients(
        per_reach2=number(reach**-2),
        softening2=number(law.softening**2),
        core=tuple(map(number, np.polysub(law.core, law.long_range[-1:]) / NEWTON_STEP)),
        mesh=tuple(number(-term / NEWTON_STEP) for term in law.long_range),
        factor=number(NEWTON_STEP * factor / reach),
    )


@macro
def _strength(r2: Any, law: Coefficients) -> Any:
    """The law's value. From a rough y = 1/r, a step of Newton's gives (3/2)·y³·(5/3 − r²y²)."""
    y = rough_inverse_sqrt(r2)
    y2 = y * y
    newton = (r2 * y2 - 5 / 3) * (y * y2) * -1 + law.mesh[-1]
    whole = where_below(r2, law.softening2, polynomial(law.core[:-1], r2, law.core[-1]), newton)
    return where_below(r2, 1, polynomial(law.mesh[:-1], r2, whole), 0)


@macro
def _of_targets(values: Array, block: int) -> Any:
    at = BLOCK * block
    x = load_repeated(values, at, SEATS, LANES)
    y = load_repeated(values, at + SEATS, SEATS, LANES)
    return x, y, load_repeated(values, at + 2 * SEATS, SEATS, LANES)


@macro
def _of_sources(values: Array, block: int) -> Any:
    at = BLOCK * block
    x = load_tiled(values, at, SEATS, LANES)
    y = load_tiled(values, at + SEATS, SEATS, LANES)
    return x, y, load_tiled(values, at + 2 * SEATS, SEATS, LANES)


@macro
def _separations(blocks: Blocks, source: int, targets: Any) -> Any:
    x, y, z = _of_sources(blocks.positions, source)
    return separation(x, targets[0]), separation(y, targets[1]), separation(z, targets[2])


@macro
def _dot(a: Any, b: Any) -> Any:
    return multiply_add(a[2], b[2], multiply_add(a[1], b[1], a[0] * b[0]))


@macro
def _taken_lanes(blocks: Blocks, target: int, source: int) -> int:
    of_target = TARGET_LANES[blocks.taken[np.uint64(target)]]
    return of_target & EACH_TARGET * np.int64(blocks.taken[np.uint64(source)])


@macro
def _sum_for_sources(x: Any, y: Any, z: Any) -> Any:
    """Add up a tile's forces over its targets, in the layout of a block."""
    xy = _lower_quarters(x, y) + _upper_quarters(x, y)
    z = z + _swapped_quarters(z, z)
    return _even_quarters(xy, z) + _odd_quarters(xy, z)


@macro
def _sum_for_targets(forces: Any) -> Any:
    """Add up a tile's forces over its sources, in the layout of a block."""
    x, y, z = forces
    xy = _lower_lanes(x, y) + _upper_lanes(x, y)
    z = z + _swapped_lanes(z, z)
    return _even_lanes(xy, z) + _odd_lanes(xy, z)


@macro
def _add(values: Array, block: int, change: Any) -> None:
    store(values, BLOCK * block, load(values, BLOCK * block, BLOCK) + change)


@cache
def kick_kernel(real: np.dtype, terms: int) -> Any:
    def kick_tiles(blocks: Blocks, tiles: Tiles, task_start: int, law: Coefficients) -> None:
        """Add the tiles' forces to the velocities."""
        start = np.int64(0)
        for run in range(len(tiles.targets)):
            target = np.int64(tiles.targets[run])
            end = np.int64(tiles.ends[run])
            here = _of_targets(blocks.positions, target)
            zero = zeros_like(load(blocks.velocities, 0, LANES))
            total = zero, zero, zero
            earlier = np.uint64(target - task_start)
            for n in range(start, end):
                source = np.int64(tiles.sources[np.uint64(n)])
                apart = _separations(blocks, source, here)
                strength = _strength(_dot(apart, apart) * law.per_reach2, law)
                strength = masked(strength, np.int64(tiles.lanes[np.uint64(n)]))
                x = strength * apart[0]
                y = strength * apart[1]
                z = strength * apart[2]
                total = total[0] + x, total[1] + y, total[2] + z
                if np.uint64(source - task_start) < earlier:
                    _add(blocks.velocities, source, _sum_for_sources(x, y, z) * -law.factor)
            _add(blocks.velocities, target, _sum_for_targets(total) * law.factor)
            start = end

    return kernel(kick_tiles, real, terms)


@macro
def _closest_approach(apart: Any, moves: Any) -> Any:
    """The least squared distance on the straight way from `apart` to `apart` + `moves`."""
    closing = _dot(apart, moves)
    length2 = _dot(moves, moves)
    per_length = rough_inverse_sqrt(length2)
    share = closing * per_length * per_length  # minus that of the way, at the nearest point
    share = greatest(least(share, zeros_like(share)), zeros_like(share) - 1)
    return _dot(apart, apart) + (share * length2 - closing - closing) * share


@cache
def prune_kernel(real: np.dtype, looks_ahead: bool) -> Any:
    def prune_tiles(blocks: Blocks, tiles: Tiles, radius2: float, ticks: float) -> tuple[int, int]:
        """Keep the pairs that come within the radius in a drift by ticks·Π.

        Returns the numbers of targets and tiles that are left.
        """
        start = np.int64(0)
        runs = 0
        kept = 0
        for run in range(len(tiles.targets)):
            target = np.int64(tiles.targets[run])
            end = np.int64(tiles.ends[run])
            here = _of_targets(blocks.positions, target)
            own = _of_targets(blocks.velocities, target)
            plain = target if blocks.taken[np.uint64(target)] == FULL else 0
            before = kept
            for n in range(start, end):
                source = np.int64(tiles.sources[np.uint64(n)])
                apart = _separations(blocks, source, here)
                nearest = _dot(apart, apart)
                if looks_ahead:
                    x, y, z = _of_sources(blocks.velocities, source)
                    moves = (x - own[0]) * ticks, (y - own[1]) * ticks, (z - own[2]) * ticks
                    nearest = _closest_approach(apart, moves)
                lanes = bits_below(nearest, radius2)
                if source >= plain:  # the blocks before a full one are full too
                    lanes &= _taken_lanes(blocks, target, source)
                    lanes &= ~SAME_SEAT if source == target else -1
                tiles.sources[np.uint64(kept)] = source
                tiles.lanes[np.uint64(kept)] = lanes
                kept += lanes != 0
            tiles.targets[np.uint64(runs)] = target
            tiles.ends[np.uint64(runs)] = kept
            runs += kept > before
            start = end
        return runs, kept

    return kernel(prune_tiles, real, looks_ahead)


@cache
def mark_kernel() -> Any:
    def mark_blocks(tiles: Tiles, is_marked: Array) -> None:
        """Mark the tiles' blocks. Threads may store the same 1 at once, which does no harm."""
        for target in tiles.targets:
            is_marked[np.uint32(target)] = 1
        for source in tiles.sources:
            is_marked[source] = 1

    return kernel(mark_blocks)
