"""Find the cluster pairs within the cutoff, in a bounding volume hierarchy over the clusters.

This is the pair search of Páll & Hess (2013), with a tree in place of their grid because matter is
so uneven. Each node holds the bounding boxes of 16 clusters or of 16 nodes, so one SIMD vector
tests them all. A node has six rows: the centres in x, y and z as fixed-point numbers, and the
half-widths as float32. All lengths are in units of 2⁻³² of the periodic box.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import GROUP, SLOTS, Array, Clusters
from .clusters import CLUSTER
from .jit import kernel, macro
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

_first_slot = shuffler(n & -SLOTS for n in range(GROUP))
_swap_1 = shuffler(n ^ 1 for n in range(GROUP))
_swap_2 = shuffler(n ^ 2 for n in range(GROUP))
_swap_4 = shuffler(n ^ 4 for n in range(GROUP))
_swap_8 = shuffler(n ^ 8 for n in range(GROUP))


class Tree(NamedTuple):
    """The nodes, level after level, from those that hold clusters up to the root."""

    nodes: Array  # flat, uint32
    widths: Array  # the same memory, as float32
    levels: Array  # the first node of each level, with the end last


class ClusterPairs(NamedTuple):
    """Pairs of clusters, in one run of sources for each target."""

    targets: Array  # int32
    ends: Array  # int32: where each target's run ends
    sources: Array  # uint32
    lanes: Array  # uint16: a bit for each pair of a cluster pair that counts


class Search(NamedTuple):
    """One thread's work arrays."""

    stack: Array  # of nodes that are still to be opened
    nearby: Array  # seven rows: the boxes of the clusters near a group, and their numbers
    cluster_pairs: ClusterPairs


@macro
def least(first: Any, second: Any) -> Any:
    return where_below(first, second, first, second)


@macro
def greatest(first: Any, second: Any) -> Any:
    return where_below(second, first, first, second)


@macro
def _extent(clusters: Clusters, cluster: int, ticks: float) -> Any:
    """A cluster's first slot, and the least and greatest way from it during a drift, by axis.

    Lanes 0, 4 and 8 of these vectors are for x, y and z.
    """
    points = top_bits(load(clusters.positions, CLUSTER * cluster, GROUP))
    origin = _first_slot(points, points)
    start = separation(points, origin)
    end = start
    if ticks:
        end = start + converted(load(clusters.velocities, CLUSTER * cluster, GROUP) * ticks, start)
    low = least(start, end)
    high = greatest(start, end)
    low = least(low, _swap_1(low, low))
    high = greatest(high, _swap_1(high, high))
    return origin, least(low, _swap_2(low, low)), greatest(high, _swap_2(high, high))


@cache
def spans_kernel(real: np.dtype) -> Any:
    def find_spans(
        clusters: Clusters,
        origin: int,
        ticks: float,
        lows: Array,
        highs: Array,
        first: int,
        last: int,
    ) -> None:
        """Find the least and the greatest x of some clusters during a drift by ticks·Π."""
        for cluster in range(first, last):
            slot, low, high = _extent(clusters, cluster, ticks)
            start = separation(slot, origin)[0]
            lows[np.uint64(cluster)] = start + low[0]
            highs[np.uint64(cluster)] = start + high[0]

    return kernel(find_spans, real)


@cache
def leaves_kernel(real: np.dtype) -> Any:
    def find_leaves(clusters: Clusters, ticks: float, tree: Tree, first: int, last: int) -> None:
        """Bound some clusters, for the whole of a drift by ticks·Π."""
        for cluster in range(first, last):
            origin, low, high = _extent(clusters, cluster, ticks)
            centre = origin + rounded((low + high) * 0.5)
            width = (high - low) * 0.5
            at = NODE * (cluster >> 4) + (cluster & GROUP - 1)
            for axis in range(3):
                tree.nodes[np.uint64(at + GROUP * axis)] = centre[SLOTS * axis]
                tree.widths[np.uint64(at + GROUP * (3 + axis))] = width[SLOTS * axis]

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
def _near(rows: Array, at: int, stride: int, box: Any, cutoff2: float) -> int:
    """A bit for each of 16 boxes that is within the cutoff of one."""
    centre, widths = box
    x = _gap(rows, at, stride, centre[0], widths[0])
    y = _gap(rows, at + stride, stride, centre[1], widths[1])
    z = _gap(rows, at + 2 * stride, stride, centre[2], widths[2])
    return bits_below(x * x + y * y + z * z, cutoff2)


@macro
def _collect_nearby(tree: Tree, group: int, task_end: int, cutoff2: float, search: Search) -> int:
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
            bits = _near(tree.nodes, NODE * (tree.levels[level] + node), GROUP, box, cutoff2)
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
        bits = _near(tree.nodes, NODE * node, GROUP, box, cutoff2)
        for row in range(6):
            values = load(tree.nodes, NODE * node + GROUP * row, GROUP)
            pack(search.nearby, stride * row + count, values, bits)
        pack(search.nearby, stride * 6 + count, load(RAMP, 0, GROUP) + GROUP * node, bits)
        count += ones_in(bits)
    return count


@cache
def search_kernel() -> Any:
    def find_cluster_pairs(
        tree: Tree, first: int, last: int, cutoff2: float, search: Search
    ) -> tuple[int, int]:
        """List the sources of the clusters from `first` on, in a task that ends at `last`.

        A cluster's sources are itself, and all within the cutoff but the later ones of its task. It
        stops at a group for which there is no room. Returns the number of targets and of cluster
        pairs.
        """
        stride = len(search.nearby) // 7
        cluster_pairs = search.cluster_pairs
        count = 0
        for start in range(first, last, GROUP):
            nearby = _collect_nearby(tree, start >> 4, last, cutoff2, search)
            is_full = start + GROUP - first > len(cluster_pairs.targets)
            if (
                nearby < 0
                or is_full
                or count + GROUP * (nearby + GROUP) > len(cluster_pairs.sources)
            ):
                return start - first, count
            store(search.nearby, 3 * stride + nearby, load(NO_BOXES, 0, GROUP))
            for cluster in range(start, start + GROUP):
                box = _box(tree, start >> 4, cluster - start)
                for at in range(0, nearby, GROUP):
                    bits = _near(search.nearby, at, stride, box, cutoff2)
                    pack(
                        cluster_pairs.sources,
                        count,
                        load(search.nearby, 6 * stride + at, GROUP),
                        bits,
                    )
                    count += ones_in(bits)
                bits = _near(tree.nodes, NODE * (start >> 4), GROUP, box, cutoff2)
                bits &= (2 << cluster - start) - 1  # of its own group, those up to itself
                pack(cluster_pairs.sources, count, load(RAMP, 0, GROUP) + start, bits)
                count += ones_in(bits)
                cluster_pairs.targets[np.uint64(cluster - first)] = cluster
                cluster_pairs.ends[np.uint64(cluster - first)] = count
        return last - first, count

    return kernel(find_cluster_pairs)
