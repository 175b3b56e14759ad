"""Pack particles into clusters of four, drift the clusters, and unpack them.

A cluster is a few neighbouring particles that the pair force treats together, as in GROMACS (Páll &
Hess 2013). Each particle has one slot. In a flat array of clusters, each cluster holds x of its
four slots, then y, then z.
"""

from functools import cache
from typing import Any

import numpy as np

from ..operands import SLOTS, Array, Clusters
from .jit import kernel, macro
from .simd import load, prefetch, rounded, store

CLUSTER = 3 * SLOTS  # values in a cluster
Y = np.uint64(SLOTS)
Z = np.uint64(2 * SLOTS)
AHEAD = np.uint64(512)  # how far along a list of indices memory is prefetched


@cache
def pack_kernel(dtype: np.dtype, is_packing: bool) -> Any:
    def move(vectors: Any, slots: Array, clusters: Array) -> None:
        """Copy vectors into their slots, or out of them."""
        x, y, z = vectors
        for n in range(np.uint64(len(slots))):
            soon = _place(slots[min(n + AHEAD, np.uint64(len(slots) - 1))])
            prefetch(clusters, soon)
            prefetch(clusters, soon + Z)  # which may lie in the next cache line
            if slots[n] < 0:
                continue
            at = _place(slots[n])
            if is_packing:
                clusters[at] = x[n]
                clusters[at + Y] = y[n]
                clusters[at + Z] = z[n]
            else:
                x[n] = clusters[at]
                y[n] = clusters[at + Y]
                z[n] = clusters[at + Z]

    return kernel(move, dtype, is_packing)


@macro
def _place(slot: int) -> Any:
    """Where a slot's x lies in the flat clusters."""
    return np.uint64(slot + 2 * (slot & -SLOTS))


@cache
def drift_clusters_kernel(real: np.dtype) -> Any:
    def drift_clusters(clusters: Clusters, chosen: Array, ticks: float) -> None:
        """Add ticks·Π to the fixed-point positions of the chosen clusters."""
        for cluster in chosen:
            at = CLUSTER * np.int64(cluster)
            moves = rounded(load(clusters.velocities, at, CLUSTER) * ticks)
            store(clusters.positions, at, load(clusters.positions, at, CLUSTER) + moves)

    return kernel(drift_clusters, real)
