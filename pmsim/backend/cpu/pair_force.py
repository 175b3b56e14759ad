"""Sum the short-range force directly, with the cluster-pair algorithm of Páll & Hess (2013).

A cluster holds four neighbouring particles. A cluster pair is a target and a source cluster, whose
16 pairs of particles fill one SIMD vector: lane 4·i + j pairs the target's slot i with the source's
slot j.

Within one thread's task, each cluster pair is computed once, and Newton's third law gives the
source its recoil. A cluster pair between two tasks, or with a ghost cluster, is computed from both
sides. So threads cannot race, and the result is the same for any number of threads.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import FULL, SLOTS, Array, Clusters, PairLaw
from .boxes import ClusterPairs, greatest, least
from .clusters import CLUSTER
from .jit import kernel, macro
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

LANES = SLOTS * SLOTS
RECENT = 1024  # clusters whose recoils wait: a power of two, and few enough for the cache
RECOIL_VALUES = 3 * LANES  # values for each of those
NEWTON_STEP = 1.5  # the factor that `_strength` leaves out of 1/r³
EACH_TARGET = 0x1111  # times a source's taken slots, this gives their lanes
SAME_SLOT = 0x8421  # the lanes that pair a particle with itself, if the target is the source
TARGET_LANES = np.array(
    [sum(FULL << SLOTS * n for n in range(SLOTS) if taken >> n & 1) for taken in range(FULL + 1)]
)


def _by_quarters(*order: int) -> Any:
    """A shuffle of whole quarters: 0 to 3 from the first vector, and 4 to 7 from the second."""
    return shuffler(SLOTS * quarter + n for quarter in order for n in range(SLOTS))


def _within_quarters(*order: int) -> Any:
    """A shuffle within each quarter: 0 to 3 from the first vector, and 4 to 7 from the second."""
    return shuffler(SLOTS * q + n % SLOTS + LANES * (n // SLOTS) for q in range(4) for n in order)


_lower_quarters = _by_quarters(0, 1, 4, 5)
_upper_quarters = _by_quarters(2, 3, 6, 7)
_swapped_quarters = _by_quarters(2, 3, 0, 1)
_even_quarters = _by_quarters(0, 2, 4)
_odd_quarters = _by_quarters(1, 3, 5)
_lower_lanes = _within_quarters(0, 1, 4, 5)
_upper_lanes = _within_quarters(2, 3, 6, 7)
_swapped_lanes = _within_quarters(2, 3, 0, 1)
_even_lanes = shuffler(SLOTS * slot + lane for lane in (0, 2, LANES) for slot in range(SLOTS))
_odd_lanes = shuffler(SLOTS * slot + lane for lane in (1, 3, LANES + 1) for slot in range(SLOTS))


class Coefficients(NamedTuple):
    """A `PairLaw` in the kernel's precision, over NEWTON_STEP. Polynomials are in r²."""

    per_cutoff2: float  # takes a squared fixed-point separation to units of the cutoff
    softening2: float
    core: tuple[float, ...]  # with the last term of the mesh's share taken off
    mesh: tuple[float, ...]  # minus the mesh's share
    factor: float


def coefficients(law: PairLaw, factor: float, real: np.dtype) -> Coefficients:
    number = real.type
    cutoff = law.cutoff * 256.0**real.itemsize
    return Coefficients(
        per_cutoff2=number(cutoff**-2),
        softening2=number(law.softening**2),
        core=tuple(map(number, np.polysub(law.core, law.long_range[-1:]) / NEWTON_STEP)),
        mesh=tuple(number(-term / NEWTON_STEP) for term in law.long_range),
        factor=number(NEWTON_STEP * factor / cutoff),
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
def _of_targets(values: Array, cluster: int) -> Any:
    at = CLUSTER * cluster
    x = load_repeated(values, at, SLOTS, LANES)
    y = load_repeated(values, at + SLOTS, SLOTS, LANES)
    return x, y, load_repeated(values, at + 2 * SLOTS, SLOTS, LANES)


@macro
def _of_sources(values: Array, cluster: int) -> Any:
    at = CLUSTER * cluster
    x = load_tiled(values, at, SLOTS, LANES)
    y = load_tiled(values, at + SLOTS, SLOTS, LANES)
    return x, y, load_tiled(values, at + 2 * SLOTS, SLOTS, LANES)


@macro
def _separations(clusters: Clusters, source: int, targets: Any) -> Any:
    x, y, z = _of_sources(clusters.positions, source)
    return separation(x, targets[0]), separation(y, targets[1]), separation(z, targets[2])


@macro
def _dot(a: Any, b: Any) -> Any:
    return multiply_add(a[2], b[2], multiply_add(a[1], b[1], a[0] * b[0]))


@macro
def _target_lanes(clusters: Clusters, target: int) -> Any:
    """A bit for each lane whose slot in the target is taken."""
    return TARGET_LANES[clusters.taken[np.uint64(target)]]


@macro
def _source_lanes(clusters: Clusters, source: int) -> Any:
    return EACH_TARGET * np.int64(clusters.taken[np.uint64(source)])


@macro
def _sum_for_sources(forces: Any) -> Any:
    """Add up a cluster pair's forces over its targets, in the layout of a cluster."""
    x, y, z = forces
    xy = _lower_quarters(x, y) + _upper_quarters(x, y)
    z = z + _swapped_quarters(z, z)
    return _even_quarters(xy, z) + _odd_quarters(xy, z)


@macro
def _sum_for_targets(forces: Any) -> Any:
    """Add up a cluster pair's forces over its sources, in the layout of a cluster."""
    x, y, z = forces
    xy = _lower_lanes(x, y) + _upper_lanes(x, y)
    z = z + _swapped_lanes(z, z)
    return _even_lanes(xy, z) + _odd_lanes(xy, z)


@macro
def _add(values: Array, cluster: int, change: Any) -> None:
    store(values, CLUSTER * cluster, load(values, CLUSTER * cluster, CLUSTER) + change)


@macro
def _recoils_of(cluster: int) -> int:
    """Where a recent cluster's recoils wait."""
    return RECOIL_VALUES * (cluster & RECENT - 1)


@macro
def _load_recoils(recoils: Array, at: int) -> Any:
    x = load(recoils, at, LANES)
    return x, load(recoils, at + LANES, LANES), load(recoils, at + 2 * LANES, LANES)


@macro
def _store_recoils(recoils: Array, at: int, forces: Any) -> None:
    for axis in range(3):
        store(recoils, at + axis * LANES, forces[axis])


@macro
def _settle(velocities: Array, recoils: Array, first: int, last: int, factor: float) -> None:
    """Give some clusters the recoils that have waited, and clear those."""
    for cluster in range(first, last):
        forces = _load_recoils(recoils, _recoils_of(cluster))
        _add(velocities, cluster, _sum_for_sources(forces) * -factor)
        zero = zeros_like(forces[0])
        _store_recoils(recoils, _recoils_of(cluster), (zero, zero, zero))


@macro
def _add_pulls(total: Any, strength: Any, apart: Any) -> Any:
    x = multiply_add(strength, apart[0], total[0])
    y = multiply_add(strength, apart[1], total[1])
    return x, y, multiply_add(strength, apart[2], total[2])


@cache
def kick_kernel(real: np.dtype, terms: int, is_pruned: bool) -> Any:
    def kick_cluster_pairs(
        clusters: Clusters,
        cluster_pairs: ClusterPairs,
        task_start: int,
        law: Coefficients,
        recoils: Array,
    ) -> None:
        """Add the cluster pairs' forces to the velocities. `recoils` is zero before and after.

        Adding up a source's lanes costs a quarter of a cluster pair. So the recoils of the most
        recent clusters wait, lane by lane, and are added up only once.
        """
        start = np.int64(0)
        oldest = max(task_start, cluster_pairs.targets[0] - RECENT)
        for run in range(len(cluster_pairs.targets)):
            target = np.int64(cluster_pairs.targets[run])
            end = np.int64(cluster_pairs.ends[run])
            _settle(clusters.velocities, recoils, oldest, target - RECENT, law.factor)
            oldest = max(oldest, target - RECENT)
            here = _of_targets(clusters.positions, target)
            zero = zeros_like(load(clusters.velocities, 0, LANES))
            total = zero, zero, zero
            of_target = _target_lanes(clusters, target)
            for n in range(start, end):
                source = np.int64(cluster_pairs.sources[np.uint64(n)])
                if is_pruned:
                    lanes = np.int64(cluster_pairs.lanes[np.uint64(n)])
                else:  # a particle's pair with itself has no direction, and so adds nothing
                    lanes = of_target & _source_lanes(clusters, source)
                apart = _separations(clusters, source, here)
                strength = masked(_strength(_dot(apart, apart) * law.per_cutoff2, law), lanes)
                total = _add_pulls(total, strength, apart)
                if np.uint64(source - task_start) < np.uint64(oldest - task_start):
                    forces = _add_pulls((zero, zero, zero), strength, apart)
                    _add(clusters.velocities, source, _sum_for_sources(forces) * -law.factor)
                else:
                    is_recent = np.uint64(source - oldest) < np.uint64(target - oldest)
                    # The recoils of any other source go into a last row, which nothing reads.
                    at = _recoils_of(source) if is_recent else RECOIL_VALUES * RECENT
                    _store_recoils(
                        recoils, at, _add_pulls(_load_recoils(recoils, at), strength, apart)
                    )
            _add(clusters.velocities, target, _sum_for_targets(total) * law.factor)
            start = end
        _settle(clusters.velocities, recoils, oldest, target, law.factor)

    return kernel(kick_cluster_pairs, real, terms, is_pruned)


@macro
def _closest_approach(apart: Any, speeds: Any, ticks: float) -> Any:
    """The least squared distance on the straight way from `apart` to `apart` + ticks·speeds."""
    closing = _dot(apart, speeds)
    speed2 = _dot(speeds, speeds)
    slowness = rough_inverse_sqrt(speed2)
    zero = zeros_like(closing)
    time = greatest(least(closing * slowness * slowness, zero), zero - ticks)  # with a minus sign
    return _dot(apart, apart) + (time * speed2 - closing - closing) * time


@cache
def prune_kernel(real: np.dtype) -> Any:
    def prune_cluster_pairs(
        clusters: Clusters, cluster_pairs: ClusterPairs, radius2: float, ticks: float
    ) -> tuple[int, int]:
        """Keep the pairs that come within the radius in a drift by ticks·Π.

        Returns the numbers of targets and cluster pairs that are left.
        """
        start = np.int64(0)
        runs = 0
        kept = 0
        for run in range(len(cluster_pairs.targets)):
            target = np.int64(cluster_pairs.targets[run])
            end = np.int64(cluster_pairs.ends[run])
            here = _of_targets(clusters.positions, target)
            own = _of_targets(clusters.velocities, target)
            of_target = _target_lanes(clusters, target)
            before = kept
            for n in range(start, end):
                source = np.int64(cluster_pairs.sources[np.uint64(n)])
                x, y, z = _of_sources(clusters.velocities, source)
                speeds = x - own[0], y - own[1], z - own[2]
                nearest = _closest_approach(_separations(clusters, source, here), speeds, ticks)
                lanes = bits_below(nearest, radius2) & of_target & _source_lanes(clusters, source)
                lanes &= ~SAME_SLOT if source == target else -1
                cluster_pairs.sources[np.uint64(kept)] = source
                cluster_pairs.lanes[np.uint64(kept)] = lanes
                kept += lanes != 0
            cluster_pairs.targets[np.uint64(runs)] = target
            cluster_pairs.ends[np.uint64(runs)] = kept
            runs += kept > before
            start = end
        return runs, kept

    return kernel(prune_cluster_pairs, real)


@cache
def mark_kernel() -> Any:
    def mark_clusters(cluster_pairs: ClusterPairs, is_marked: Array) -> None:
        """Mark the cluster pairs' clusters.

        Threads may store the same 1 at once, which does no harm.
        """
        for target in cluster_pairs.targets:
            is_marked[np.uint32(target)] = 1
        for source in cluster_pairs.sources:
            is_marked[source] = 1

    return kernel(mark_clusters)
