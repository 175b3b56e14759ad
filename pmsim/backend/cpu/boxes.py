"""A tree of bounding boxes over the blocks, and the search in it for blocks that are near others.

Each node holds the boxes of 16 blocks or of 16 nodes, so one SIMD vector tests them all. A node has
six rows: the centres in x, y and z as fixed-point numbers, and the half-widths as float32. All
lengths are in 2⁻³² boxes. Pairs of blocks are the cluster pairs of Páll and Hess (2013).
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import GROUP, SEATS, Array, Blocks
from .jit import kernel, macro
from .seats import BLOCK
from .simd import (
    as_floats,
    bits_below,
    converted,
    load,
    magnitude,
    ones_in,
    pack,
    rounded,
    separation,
    shuffler,
    store,
    top_bits,
    where_below,
    zeros_like,
)

NODE = 6 * GROUP  # values in a node
NOWHERE = -1e18  # the half-width of a box that holds nothing
RAMP = np.arange(GROUP, dtype=np.uint32)
NO_BOXES = np.full(GROUP, NOWHERE, np.float32).view(np.uint32)

_first_seat = shuffler(n & -SEATS for n in range(GROUP))
_swap_1 = shuffler(n ^ 1 for n in range(GROUP))
_swap_2 = shuffler(n ^ 2 for n in range(GROUP))
_swap_4 = shuffler(n ^ 4 for n in range(GROUP))
_swap_8 = shuffler(n ^ 8 for n in range(GROUP))


class Tree(NamedTuple):
    """The nodes, level after level, from those that hold blocks up to the root."""

    nodes: Array  # flat, uint32
    widths: Array  # the same memory, as float32
    levels: Array  # the first node of each level, with the end last


class Tiles(NamedTuple):
    """Pairs of blocks, in one run of sources for each target."""

    targets: Array  # int32
    ends: Array  # int32: where each target's run ends
    sources: Array  # uint32
    lanes: Array  # uint16: a bit for each pair of a tile that counts


class Search(NamedTuple):
    """One thread's work arrays."""

    stack: Array  # of nodes that are still to be opened
    nearby: Array  # seven rows: the boxes of the blocks near a group, and their numbers
    tiles: Tiles


@macro
def least(first: Any, second: Any) -> Any:
    return where_below(first, second, first, second)


@macro
def greatest(first: Any, second: Any) -> Any:
    return where_below(second, first, first, second)


@macro
def _extent(blocks: Blocks, block: int, ticks: float) -> Any:
    """A block's first seat, and the least and greatest way from it during a drift, by axis.

    Lanes 0, 4 and 8 of these vectors are for x, y and z.
    """
    points = top_bits(load(blocks.positions, BLOCK * block, GROUP))
    origin = _first_seat(points, points)
    start = separation(points, origin)
    end = start
    if ticks:
        end = start + converted(load(blocks.velocities, BLOCK * block, GROUP) * ticks, start)
    low = least(start, end)
    high = greatest(start, end)
    low = least(low, _swap_1(low, low))
    high = greatest(high, _swap_1(high, high))
    return origin, least(low, _swap_2(low, low)), greatest(high, _swap_2(high, high))


@cache
def spans_kernel(real: np.dtype) -> Any:
    def find_spans(
        blocks: Blocks, origin: int, ticks: float, lows: Array, highs: Array, first: int, last: int
    ) -> None:
        for block in range(first, last):
            seat, low, high = _extent(blocks, block, ticks)
            start = separation(seat, origin)[0]
            lows[np.uint64(block)] = start + low[0]
            highs[np.uint64(block)] = start + high[0]

    return kernel(find_spans, real)


@cache
def leaves_kernel(real: np.dtype) -> Any:
    def find_leaves(blocks: Blocks, ticks: float, tree: Tree, first: int, last: int) -> None:
        """Bound some blocks, for the whole of a drift by ticks·Π."""
        for block in range(first, last):
            origin, low, high = _extent(blocks, block, ticks)
            centre = origin + rounded((low + high) * 0.5)
            width = (high - low) * 0.5
            at = NODE * (block >> 4) + (block & GROUP - 1)
            for axis in range(3):
                tree.nodes[np.uint64(at + GROUP * axis)] = centre[SEATS * axis]
                tree.widths[np.uint64(at + GROUP * (3 + axis))] = width[SEATS * axis]

    return kernel(find_leaves, real)


@macro
def _least_lane(vector: Any) -> float:
    vector = least(vector, _swap_8(vector, vector))
    vector = least(vector, _swap_4(vector, vector))
    vector = least(vector, _swap_2(vector, vector))
    return least(vector, _swap_1(vector, vector))[0]


@cache
def parents_kernel() -> Any:
    def find_parents(tree: Tree, level: int, first: int, last: int) -> None:
        """Bound some nodes of a level, in the level above."""
        for n in range(first, last):
            for axis in range(3):
                at = NODE * (tree.levels[level] + n) + GROUP * axis
                to = NODE * (tree.levels[level + 1] + (n >> 4)) + GROUP * axis + (n & GROUP - 1)
                centres = separation(load(tree.nodes, at, GROUP), tree.nodes[np.uint64(at)])
                widths = load(tree.widths, at + 3 * GROUP, GROUP)
                low = _least_lane(centres - widths)
                high = -_least_lane((centres + widths) * -1)
                tree.nodes[np.uint64(to)] = tree.nodes[np.uint64(at)] + np.int64((low + high) / 2)
                tree.widths[np.uint64(to + 3 * GROUP)] = (high - low) / 2

    return kernel(find_parents)


@macro
def _box(tree: Tree, node: int, lane: int) -> Any:
    """The centre and the half-widths of one box."""
    at = np.uint64(NODE * node + lane)
    row = np.uint64(GROUP)
    nodes = tree.nodes
    widths = tree.widths
    centre = nodes[at], nodes[at + row], nodes[at + row + row]
    at += row + row + row
    return centre, (widths[at], widths[at + row], widths[at + row + row])


@macro
def _gap(rows: Array, at: int, stride: int, centre: int, width: float) -> Any:
    """Along one axis, from one box to each of 16."""
    apart = magnitude(separation(load(rows, at, GROUP), centre))
    gap = apart - as_floats(load(rows, at + 3 * stride, GROUP)) - width
    return greatest(gap, zeros_like(gap))


@macro
def _near(rows: Array, at: int, stride: int, box: Any, reach2: float) -> int:
    """A bit for each of 16 boxes that is within reach of one."""
    centre, widths = box
    x = _gap(rows, at, stride, centre[0], widths[0])
    y = _gap(rows, at + stride, stride, centre[1], widths[1])
    z = _gap(rows, at + 2 * stride, stride, centre[2], widths[2])
    return bits_below(x * x + y * y + z * z, reach2)


@macro
def _collect_nearby(tree: Tree, group: int, task_end: int, reach2: float, search: Search) -> int:
    """Copy the boxes near a group into `nearby`, but for its own and the later ones of its task.

    Returns their number, or −1 if there is no room.
    """
    stride = len(search.nearby) // 7
    box = _box(tree, tree.levels[1] + (group >> 4), group & GROUP - 1)
    search.stack[0] = 0
    first = 0
    last = 1
    for level in range(len(tree.levels) - 2, 0, -1):  # all the level's nodes that are near
        before = (group - 1 >> 4 * (level - 1)) + 1  # the children with an earlier group
        beyond = task_end >> 4 * level
        end = last
        for n in range(first, last):
            node = np.int64(search.stack[np.uint64(n)])
            if end + GROUP > len(search.stack):
                return -1
            bits = _near(tree.nodes, NODE * (tree.levels[level] + node), GROUP, box, reach2)
            children = load(RAMP, 0, GROUP) + GROUP * node
            bits &= bits_below(children, before) | ~bits_below(children, beyond)
            pack(search.stack, end, children, bits)
            end += ones_in(bits)
        first = last
        last = end

    count = 0
    for n in range(first, last):
        node = np.int64(search.stack[np.uint64(n)])
        if count + 2 * GROUP > stride:
            return -1
        bits = _near(tree.nodes, NODE * node, GROUP, box, reach2)
        for row in range(6):
            values = load(tree.nodes, NODE * node + GROUP * row, GROUP)
            pack(search.nearby, stride * row + count, values, bits)
        pack(search.nearby, stride * 6 + count, load(RAMP, 0, GROUP) + GROUP * node, bits)
        count += ones_in(bits)
    return count


@cache
def search_kernel() -> Any:
    def find_tiles(
        tree: Tree, first: int, last: int, reach2: float, search: Search
    ) -> tuple[int, int]:
        """List the sources of the blocks from `first` on, in a task that ends at `last`.

        A block's sources are itself, and all within reach but the later ones of its task.
        It stops at a group for which there is no room. Returns the number of targets and of tiles.
        """
        stride = len(search.nearby) // 7
        tiles = search.tiles
        count = 0
        for start in range(first, last, GROUP):
            nearby = _collect_nearby(tree, start >> 4, last, reach2, search)
            is_full = start + GROUP - first > len(tiles.targets)
            if nearby < 0 or is_full or count + GROUP * (nearby + GROUP) > len(tiles.sources):
                return start - first, count
            store(search.nearby, 3 * stride + nearby, load(NO_BOXES, 0, GROUP))
            for block in range(start, start + GROUP):
                box = _box(tree, start >> 4, block - start)
                for at in range(0, nearby, GROUP):
                    bits = _near(search.nearby, at, stride, box, reach2)
                    pack(tiles.sources, count, load(search.nearby, 6 * stride + at, GROUP), bits)
                    count += ones_in(bits)
                bits = _near(tree.nodes, NODE * (start >> 4), GROUP, box, reach2)
                bits &= (2 << block - start) - 1  # of its own group, those up to itself
                pack(tiles.sources, count, load(RAMP, 0, GROUP) + start, bits)
                count += ones_in(bits)
                tiles.targets[np.uint64(block - first)] = block
                tiles.ends[np.uint64(block - first)] = count
        return last - first, count

    return kernel(find_tiles)
