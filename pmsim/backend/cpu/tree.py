"""Sum the short-range force with the octree of Barnes & Hut (1986), on the CPU.

The box is cut into top cells no smaller than the force's cutoff, each with an octree of its own. A
tree then depends on its cell's particles alone, and so is the same on any number of ranks.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..base import Backend
from .jit import helper, kernel, strict_helper

LEVELS = 9  # below a top cell
LEAF = 8  # the most particles in a node that is not split
GROUP = 32  # the most particles that share one walk
LIST = 1024  # interactions collected before they are evaluated
TERMS = 10  # of the polynomial for the long-range force


class Law(NamedTuple):
    """The pair force and the accuracy of the walk. Lengths are in top cells."""

    cutoff: float
    softening: float  # beyond this the force is Newton's
    long_range: tuple[float, ...]  # the mesh's share of 1/r³: a polynomial in 2r²/cutoff² − 1
    opening_angle: float
    largest_node: float  # the split changes across a larger one, so it is always opened


class _Nodes(NamedTuple):
    """Octrees, depth first: a node's children follow it, and `after` is the next that is none."""

    first: np.ndarray  # its particles are first ≤ n < last
    last: np.ndarray
    after: np.ndarray
    low: np.ndarray  # (nodes, 3): the tight box around them
    high: np.ndarray
    centre: np.ndarray  # of mass


class Forest(NamedTuple):
    """The octrees of a set of particles."""

    order: np.ndarray  # of the particles, by key
    positions: np.ndarray  # (count, 3), in that order
    nodes: _Nodes
    tops: np.ndarray  # the numbers of the top cells that hold any
    roots: np.ndarray  # their nodes


def plant(positions: np.ndarray, cells: int) -> Forest:
    """Build an octree in each top cell. `positions` (count, 3) lie in [0, cells), periodically."""
    keys = _keys(positions, cells)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    positions = positions[order]
    build = _kernels()[0]
    pending = np.empty((8 * LEVELS + 1, 2), np.int64)
    nodes = _new_nodes(build(keys, positions, _new_nodes(0), pending))
    build(keys, positions, nodes, pending)
    tops, starts = np.unique(keys >> 3 * LEVELS, return_index=True)
    return Forest(order, positions, nodes, tops, roots=np.searchsorted(nodes.first, starts))


def short_range(
    backend: Backend, forest: Forest, layers: tuple[int, int], cells: int, law: Law
) -> np.ndarray:
    """Σ (x' − x)·(short-range 1/r³) over the other particles x', at each particle: (count, 3).

    It is zero outside the layers of top cells first ≤ x < last.
    """
    wanted = np.arange(*np.searchsorted(forest.tops, np.multiply(layers, cells**2)))
    walk = _kernels()[1]
    accelerations = np.zeros_like(forest.positions)

    def walk_part(part: slice) -> None:
        mine = wanted[part.start :: backend.threads].copy()  # dealt out, so clusters are shared
        walk(forest, mine, cells, law, np.empty((4, LIST)), accelerations)

    backend.for_parts(walk_part, backend.threads)
    in_order = np.empty_like(accelerations)
    in_order[forest.order] = accelerations
    return in_order


def _keys(positions: np.ndarray, cells: int) -> np.ndarray:
    """The top cell's number, followed by the Morton code within it."""
    values = np.arange(1 << LEVELS)
    spread = sum(((values >> bit) & 1) << 3 * bit for bit in range(LEVELS))
    top, morton = np.zeros((2, len(positions)), np.int64)
    for along in positions.T:
        fine = (along * (1 << LEVELS)).astype(np.int64)
        top = top * cells + (fine >> LEVELS)
        morton = morton << 1 | np.take(spread, fine & values[-1])
    return top << 3 * LEVELS | morton


def _new_nodes(count: int) -> _Nodes:
    return _Nodes(*np.zeros((3, count), np.int64), *np.zeros((3, count, 3)))


@cache
def _kernels() -> tuple[Any, Any]:
    return kernel(_build), kernel(_walk)


def _build(keys: np.ndarray, positions: np.ndarray, nodes: _Nodes, pending: np.ndarray) -> int:
    """Count the nodes, and fill them in if there is room. `pending` is a stack of key ranges."""
    count = 0
    start = 0
    fill = len(nodes.first) > 0
    while start < len(keys):
        stop = start
        while stop < len(keys) and keys[stop] >> 3 * LEVELS == keys[start] >> 3 * LEVELS:
            stop += 1
        pending[0, 0] = start
        pending[0, 1] = stop
        depth = 1
        while depth:
            depth -= 1
            first = pending[depth, 0]
            last = pending[depth, 1]
            if fill:
                _describe(nodes, count, positions, first, last)
            count += 1
            if last - first <= LEAF or keys[first] == keys[last - 1]:
                continue
            shift = 0  # split at the highest level on which the keys differ
            while keys[first] >> shift + 3 != keys[last - 1] >> shift + 3:
                shift += 3
            for n in range(last - 1, first - 1, -1):
                if n == first or keys[n] >> shift != keys[n - 1] >> shift:
                    pending[depth, 0] = n
                    pending[depth, 1] = last
                    depth = depth + 1
                    last = n
        start = stop
    for node in range(count - 1 if fill else -1, -1, -1):
        after = node + 1
        while after < count and nodes.first[after] < nodes.last[node]:
            after = nodes.after[after]
        nodes.after[node] = after
    return count


@strict_helper
def _describe(nodes: _Nodes, node: int, positions: np.ndarray, first: int, last: int) -> None:
    nodes.first[node] = first
    nodes.last[node] = last
    for axis in range(3):
        start = positions[first, axis]
        low = start
        high = start
        moment = 0.0  # about the first particle, so that coincident ones exert no force
        for n in range(first, last):
            x = positions[n, axis]
            low = min(low, x)
            high = max(high, x)
            moment = moment + (x - start)
        nodes.low[node, axis] = low
        nodes.high[node, axis] = high
        nodes.centre[node, axis] = start + moment / (last - first)


def _walk(
    forest: Forest,
    wanted: np.ndarray,
    cells: int,
    law: Law,
    sources: np.ndarray,
    accelerations: np.ndarray,
) -> None:
    """Walk the 27 trees of the forest around each group of targets in the wanted top cells."""
    groups = forest.nodes
    for tree in wanted:
        top = forest.tops[tree]
        start = forest.roots[tree]
        for neighbour in range(27):
            x = top // cells**2 + neighbour // 9 - 1
            y = top // cells % cells + neighbour // 3 % 3 - 1
            z = top % cells + neighbour % 3 - 1
            number = (x % cells * cells + y % cells) * cells + z % cells
            found = np.searchsorted(forest.tops, number)
            if found == len(forest.tops) or forest.tops[found] != number:
                continue
            image = float(x - x % cells), float(y - y % cells), float(z - z % cells)
            group = start
            root = forest.roots[found]
            while group < groups.after[start]:
                is_leaf = groups.after[group] == group + 1
                if is_leaf or groups.last[group] - groups.first[group] <= GROUP:
                    _walk_tree(forest, group, root, image, law, sources, accelerations)
                    group = groups.after[group]
                else:
                    group += 1


@helper
def _walk_tree(
    forest: Forest,
    group: int,
    root: int,
    image: tuple[float, float, float],
    law: Law,
    sources: np.ndarray,
    accelerations: np.ndarray,
) -> None:
    nodes = forest.nodes
    positions = forest.positions
    node = root
    listed = 0
    while node < nodes.after[root]:
        size = 0.0
        gap2 = 0.0
        for axis in range(3):
            low = nodes.low[node, axis] + image[axis]
            high = nodes.high[node, axis] + image[axis]
            size = max(size, high - low)
            gap2 += max(low - nodes.high[group, axis], nodes.low[group, axis] - high, 0.0) ** 2
        first = nodes.first[node]
        last = nodes.last[node]
        is_far = size <= law.largest_node and size**2 <= law.opening_angle**2 * gap2
        if gap2 < law.cutoff**2 and not is_far and nodes.after[node] > node + 1:
            node += 1
            continue
        if gap2 < law.cutoff**2:
            for n in range(first, first + 1 if is_far else last):
                for axis in range(3):
                    at = nodes.centre[node, axis] if is_far else positions[n, axis]
                    sources[axis, listed] = at + image[axis]
                sources[3, listed] = last - first if is_far else 1
                listed += 1
                if listed == LIST:
                    _attract(positions, nodes, group, sources, listed, law, accelerations)
                    listed = 0
        node = nodes.after[node]
    _attract(positions, nodes, group, sources, listed, law, accelerations)


@helper
def _attract(
    positions: np.ndarray,
    nodes: _Nodes,
    group: int,
    sources: np.ndarray,
    listed: int,
    law: Law,
    accelerations: np.ndarray,
) -> None:
    """Add the acceleration by the listed sources. The inner loop has no branch, and vectorises."""
    xs = sources[0]
    ys = sources[1]
    zs = sources[2]
    masses = sources[3]
    per_softening = 1 / law.softening
    per_cutoff2 = 1 / law.cutoff**2
    for n in range(nodes.first[group], nodes.last[group] if listed else 0):
        x = positions[n, 0]
        y = positions[n, 1]
        z = positions[n, 2]
        ax = 0.0
        ay = 0.0
        az = 0.0
        for m in range(listed):
            dx = xs[m] - x
            dy = ys[m] - y
            dz = zs[m] - z
            r2 = dx * dx + dy * dy + dz * dz
            u = np.sqrt(r2) * per_softening
            # The cubic-spline kernel of Monaghan & Lattanzio (1985), as in Gadget.
            point = 1 / max(u * u * u, 0.125)
            inner = 32 / 3 + u * u * (32 * u - 38.4)
            outer = 64 / 3 + u * (u * (38.4 - 32 / 3 * u) - 48) - point / 15
            softened = (inner if u < 0.5 else outer if u < 1 else point) * per_softening**3
            mesh = 0.0
            variable = 2 * r2 * per_cutoff2 - 1
            for term in range(TERMS):
                mesh = mesh * variable + law.long_range[term]
            strength = masses[m] * (softened - mesh) if variable < 1 else 0.0
            ax = ax + strength * dx
            ay = ay + strength * dy
            az = az + strength * dz
        accelerations[n, 0] += ax
        accelerations[n, 1] += ay
        accelerations[n, 2] += az
