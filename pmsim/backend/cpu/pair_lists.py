"""Drive the kernels of the pair force: build the tree, list the cluster pairs, and kick.

The list of close pairs is a Verlet (1967) list, which serves several kicks.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from ..operands import GROUP, SLACK, Array, Clusters, PairLaw
from . import boxes, pair_force
from .boxes import NODE, NOWHERE, ClusterPairs, Search, Tree
from .clusters import drift_clusters_kernel
from .workspace import CpuArrays

MOST_TASKS = 64  # with more, more cluster pairs lie between two tasks and are computed twice
SMALLEST_TASK = 8192  # clusters
USUAL_ROOM = 1 << 17  # cluster pairs that are listed at once, which stay in the cache

Batches: TypeAlias = Callable[[int, int], Iterable[ClusterPairs]]
"""A function of a task and a thread, which gives the cluster pairs of that task."""


def flat(clusters: Clusters) -> Clusters:
    """The clusters as the kernels take them."""
    return Clusters(clusters.positions.reshape(-1), clusters.velocities.reshape(-1), *clusters[2:])


def drift_some(backend: CpuArrays, clusters: Clusters, chosen: Array, ticks: float) -> None:
    """Drift the clusters with the chosen numbers (int32) by ticks·Π."""
    drift = partial(drift_clusters_kernel(backend.real), flat(clusters))
    backend.for_parts(lambda part: drift(chosen[part], backend.real.type(ticks)), len(chosen))


def tasks_of(clusters: Clusters) -> list[range]:
    """Runs of clusters for the threads to take. They do not depend on the number of threads."""
    size = max(GROUP * -(-clusters.own // (GROUP * MOST_TASKS)), SMALLEST_TASK)
    return [range(first, min(first + size, clusters.own)) for first in range(0, clusters.own, size)]


class ClusterPairFinder:
    """Finds the pairs that come within `radius` in a drift by `ahead`·Π. Both are in boxes."""

    def __init__(self, backend: CpuArrays, clusters: Clusters, radius: float, ahead: float) -> None:
        self.tasks = tasks_of(clusters)
        self.clusters = flat(clusters)
        self._tree = _plant(backend, clusters, ahead)
        self._searches = [_new_search(USUAL_ROOM) for _ in range(backend.threads)]
        self._cutoff2 = np.float32((radius * 2**32 + SLACK) ** 2)
        self._real = backend.real
        ticks = 256.0**backend.real.itemsize
        self._limits = backend.real.type((radius * ticks) ** 2), backend.real.type(ahead * ticks)

    def batches(self, task: int, thread: int) -> Iterator[ClusterPairs]:
        """The task's cluster pairs whose boxes are near.

        Each batch takes the memory of the one before.
        """
        first = self.tasks[task].start
        last = self.tasks[task].stop
        search = self._searches[thread]
        while first < last:
            targets, count = boxes.search_kernel()(self._tree, first, last, self._cutoff2, search)
            first += targets
            if targets:
                yield _first_of(search.cluster_pairs, targets, count)
            else:  # not even one group fits, as in a massive halo
                search = _new_search(2 * len(search.cluster_pairs.sources))

    def pruned_batches(self, task: int, thread: int) -> Iterator[ClusterPairs]:
        """Those of them in which two particles come near, with a bit for each such pair."""
        for batch in self.batches(task, thread):
            runs, count = pair_force.prune_kernel(self._real)(self.clusters, batch, *self._limits)
            if runs:
                yield _first_of(batch, runs, count)


def kick_by(
    backend: CpuArrays,
    batches: Batches,
    clusters: Clusters,
    law: PairLaw,
    factor: float,
    is_pruned: bool,
) -> None:
    """Add the forces of all the cluster pairs to the velocities."""
    real = backend.real
    kick = partial(pair_force.kick_kernel(real, len(law.long_range), is_pruned), flat(clusters))
    numbers = pair_force.coefficients(law, factor, real)
    tasks = tasks_of(clusters)
    recoils = backend.borrow(
        (backend.threads, pair_force.RECOIL_VALUES * (pair_force.RECENT + 1)), real
    )
    recoils.fill(0)

    def kick_task(task: int, thread: int) -> None:
        for batch in batches(task, thread):
            kick(batch, tasks[task].start, numbers, recoils[thread])

    backend.for_tasks(kick_task, len(tasks))


class ListedPairs:
    """The CPU's `ClosePairs`: lists of cluster pairs, each with a bit for every pair that counts.

    A task whose list has no room makes it anew for each kick, from a copy of the clusters. Either
    way gives the same bits.
    """

    def __init__(
        self, backend: CpuArrays, clusters: Clusters, radius: float, ahead: float, room: float
    ) -> None:
        self._backend = backend
        self._finder = ClusterPairFinder(backend, clusters, radius, ahead)
        self._lists: dict[int, list[ClusterPairs]] = {}  # by task
        self.is_close = np.zeros(len(clusters.taken), np.uint8)
        counts, sizes = np.zeros((2, len(self._finder.tasks)), np.int64)  # pairs, and kept bytes

        def list_task(task: int, thread: int) -> None:
            self._lists[task] = []
            for batch in self._finder.pruned_batches(task, thread):
                pair_force.mark_kernel()(batch, self.is_close)
                counts[task] += len(batch.sources)
                if task in self._lists:
                    self._lists[task].append(ClusterPairs(*(array.copy() for array in batch)))
                    sizes[task] += sum(array.nbytes for array in batch)
                    if sizes.sum() > room:
                        del self._lists[task]
                        sizes[task] = 0

        backend.for_tasks(list_task, len(counts))
        self.cluster_pairs = int(counts.sum())
        if len(self._lists) < len(counts):
            self._keep_a_copy(clusters, room, sizes)
        else:
            del self._finder  # with its tree and its buffers
        is_close = self.is_close[: clusters.own].view(bool)
        self._close_clusters = np.flatnonzero(is_close).astype(np.int32)
        self._other_clusters = np.flatnonzero(~is_close).astype(np.int32)

    def _keep_a_copy(self, clusters: Clusters, room: float, sizes: Array) -> None:
        """Drop lists, of these sizes in bytes, until there is room for the copy."""
        while self._lists and sizes.sum() + 2 * clusters.positions.nbytes > room:
            sizes[self._lists.popitem()[0]] = 0
        positions, velocities, taken = (array.copy() for array in clusters[:3])
        self._finder.clusters = flat(Clusters(positions, velocities, taken, clusters.own))

    def _batches(self, task: int, thread: int) -> Iterable[ClusterPairs]:
        is_listed = task in self._lists
        return self._lists[task] if is_listed else self._finder.pruned_batches(task, thread)

    def drift(self, clusters: Clusters, ticks: float, close: bool) -> None:
        chosen = self._close_clusters if close else self._other_clusters
        drift_some(self._backend, clusters, chosen, ticks)

    def kick(self, clusters: Clusters, law: PairLaw, factor: float) -> None:
        kick_by(self._backend, self._batches, clusters, law, factor, is_pruned=True)


def _plant(backend: CpuArrays, clusters: Clusters, ahead: float) -> Tree:
    """Make the tree of the boxes that hold the clusters during a drift by `ahead`·Π."""
    counts = [len(clusters.taken)]  # of each level's boxes
    while counts[-1] > 1 or len(counts) < 3:
        counts.append(max(-(-counts[-1] // GROUP), 1))
    levels = np.cumsum([0, *counts[1:]])
    nodes = backend.borrow((levels[-1] * NODE,), np.uint32)
    tree = Tree(nodes, nodes.view(np.float32), levels)
    last_nodes = tree.widths.reshape(-1, 2, NODE // 2)
    last_nodes[levels[1:] - 1] = [[0], [NOWHERE]]  # which alone may have room to spare

    ticks = backend.real.type(ahead * 2**32)
    leaves = partial(boxes.leaves_kernel(backend.real), flat(clusters), ticks, tree)
    backend.for_parts(lambda part: leaves(part.start, part.stop), counts[0])

    def bound(level: int, part: slice) -> None:
        boxes.parents_kernel()(tree, level, part.start, part.stop)

    for level, count in enumerate(counts[1:-1] if clusters.own else []):
        backend.for_parts(partial(bound, level), count)
    return tree


def _new_search(room: int) -> Search:
    targets, ends = np.empty((2, room // 8), np.int32)
    found = ClusterPairs(targets, ends, np.empty(room, np.uint32), np.empty(room, np.uint16))
    stride = room // GROUP + GROUP  # not a power of two, or the rows would evict each other
    return Search(np.empty(room // 64, np.uint32), np.zeros(7 * stride, np.uint32), found)


def _first_of(batch: ClusterPairs, runs: int, count: int) -> ClusterPairs:
    return ClusterPairs(
        batch.targets[:runs], batch.ends[:runs], batch.sources[:count], batch.lanes[:count]
    )
