"""Drives the CUDA kernels of the pair force: the tree of boxes, the cluster pairs and the kicks."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..base import Backend
from ..operands import SLACK, SLOTS, Array, Clusters, PairLaw
from .kernels import WARP, Kernels, compiler_options, fixed_types
from .memory import Pools

FAN = WARP  # boxes in each box of the level above, as in clusters.cuh
TREE_LEVELS = 6  # enough for 2³⁰ clusters
SEARCH_THREADS = 64  # in a thread block: the WARPS of search.cuh
CLUSTER_PAIR_BYTES = 6  # its source and target, and a bit for each pair
RUN_BYTES = 16
CLUSTER_PAIRS_IN_A_RUN = 32  # in the mean, at the least, if a list is nearly full


class PairKernels:
    """Launches the kernels of clusters.cu and pairs.cu."""

    def __init__(self, backend: Backend, kernels: Kernels, pools: Pools) -> None:
        self.backend = backend
        self.pools = pools
        self._kernels = kernels
        self._types = {"real": backend.real, **fixed_types(backend.real.itemsize)}

    def on_clusters(self, name: str, count: int, *arguments: Any) -> None:
        """Launch a kernel of clusters.cu."""
        options = compiler_options(**self._types)
        self._kernels.launch("clusters", options, name, count, count, *arguments)

    def on_pairs(self, name: str, count: int, terms: int, *arguments: Any) -> None:
        """Launch a kernel of pairs.cu, for a law whose mesh's share has so many terms."""
        options = compiler_options(terms=terms, **self._types)
        self._kernels.launch("pairs", options, name, count, count, *arguments, block=SEARCH_THREADS)

    def drift(self, clusters: Clusters, marks: Array, unwanted: int, ticks: float) -> None:
        """Drift the rank's own clusters, but for those with one value of the marks (uint8)."""
        arguments = *clusters[:2], marks, unwanted, self.backend.real.type(ticks)
        self.on_clusters("drift_clusters", 3 * clusters.own, *arguments)

    def bound(self, clusters: Clusters, ahead: float, out: Array) -> None:
        """Set `out` (clusters, 6), uint32, to each cluster's `Box` in a drift by `ahead`·Π."""
        ticks = self.backend.real.type(ahead * 2**32)
        self.on_clusters("bound_clusters", len(clusters.taken), *clusters[:2], ticks, out)

    def tree(self, clusters: Clusters, radius: float, ahead: float) -> tuple[Any, ...]:
        """Make the tree of boxes, and return TREE_PARAMETERS of search.cuh."""
        count = len(clusters.taken)
        sizes = [-(-count // FAN**level) for level in reversed(range(TREE_LEVELS))]
        boxes = self.backend.borrow((sum(sizes), 6), np.uint32)
        levels = [boxes[start:end] for start, end in pairwise(np.cumsum([0, *sizes]).tolist())]
        self.bound(clusters, ahead, out=levels[-1])
        for children, parents in pairwise(reversed(levels)):
            self.on_clusters("bound_boxes", len(children), children, parents)
        return boxes, count, np.float32((radius * 2**32 + SLACK) ** 2)

    def kick(
        self,
        name: str,
        threads: int,
        search: tuple[Any, ...],
        clusters: Clusters,
        law: PairLaw,
        factor: float,
    ) -> None:
        """Launch a kernel that takes the arguments of its `search`, and then KICK_PARAMETERS."""
        real = self.backend.real
        terms = self.backend.from_host([law.softening**2, *law.core, *law.long_range], real)
        scales = map(real.type, (256.0**-real.itemsize / law.cutoff, factor))
        arguments = *search, clusters.positions, terms, *scales, clusters.velocities
        self.on_pairs(name, threads, len(law.long_range), *arguments)


class ListedPairs:
    """The GPU's `ClosePairs`: a list of cluster pairs, with a bit for every pair that counts.

    If the list would be too long, it keeps a copy of the clusters instead, and searches that anew
    for each kick.
    """

    TERMS = 3  # of the inner force: the search needs no law, and so shares that variant's module

    def __init__(
        self, kernels: PairKernels, clusters: Clusters, radius: float, ahead: float, room: float
    ) -> None:
        backend = kernels.backend
        self._kernels = kernels
        tree = kernels.tree(clusters, radius, ahead)
        ticks = 256.0**backend.real.itemsize
        limits = [backend.real.type(value) for value in ((radius * ticks) ** 2, ahead * ticks)]
        # One piece of memory serves for either the list or the copy.
        originals = clusters.positions, clusters.velocities, tree[0], clusters.taken
        size = max(int(room), sum(array.nbytes for array in originals))
        memory = kernels.pools.borrow((size,), np.uint8, purpose="close pairs")
        pairs, masks, runs = _parts_of_a_list(memory[: int(room)])
        totals = backend.xp.zeros(2, np.uint64)
        self.is_close = backend.xp.zeros(len(clusters.taken), np.uint8)
        listed = pairs, masks, runs, len(pairs), len(runs), totals, self.is_close
        threads = SLOTS * clusters.own
        kernels.on_pairs(
            "list_cluster_pairs", threads, self.TERMS, *tree, *clusters[:3], *limits, *listed
        )
        self.cluster_pairs, run_count = backend.to_host(totals).tolist()
        self._kicking: tuple[str, int, tuple[Any, ...]]
        if self.cluster_pairs <= len(pairs) and run_count <= len(runs):
            self._kicking = "kick_listed", WARP * run_count, (pairs, masks, runs)
        else:
            positions, velocities, boxes, taken = _copies_in(memory, originals)
            search = boxes, *tree[1:], positions, velocities, taken, *limits
            self._kicking = "kick_unlisted", threads, search

    def drift(self, clusters: Clusters, ticks: float, close: bool) -> None:
        self._kernels.drift(clusters, self.is_close, int(not close), ticks)

    def kick(self, clusters: Clusters, law: PairLaw, factor: float) -> None:
        self._kernels.kick(*self._kicking, clusters, law, factor)


def _parts_of_a_list(memory: Array) -> tuple[Array, Array, Array]:
    """Cut bytes into the cluster pairs, their bits for each pair, and the runs."""
    runs = len(memory) // (RUN_BYTES + CLUSTER_PAIRS_IN_A_RUN * CLUSTER_PAIR_BYTES)
    cluster_pairs = CLUSTER_PAIRS_IN_A_RUN * runs
    rest = memory[RUN_BYTES * runs :]
    return (
        rest[: 4 * cluster_pairs].view(np.uint32),
        rest[4 * cluster_pairs : CLUSTER_PAIR_BYTES * cluster_pairs].view(np.uint16),
        memory[: RUN_BYTES * runs].view(np.int64).reshape(runs, 2),
    )


def _copies_in(memory: Array, originals: Sequence[Array]) -> Iterator[Array]:
    """Copy arrays into some bytes, one after the other."""
    for array in originals:
        copy = memory[: array.nbytes].view(array.dtype).reshape(array.shape)
        copy[...] = array
        memory = memory[array.nbytes :]
        yield copy
