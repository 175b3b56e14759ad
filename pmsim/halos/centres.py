"""A halo's centre: the member with the lowest potential, from the halo's own members."""

import numpy as np

from ..force.tree import SPLINE_PER_PLUMMER
from ..parallel.route import Route
from .groups import Groups
from .hashing import scrambled

SOFTENING = 1 / 30  # Plummer-equivalent, in mean spacings
DIRECT = 1024  # members, up to which each is tried
TRIED = 128  # of a larger halo's, in each round
NARROWING = 8  # by which the rounds close in on the best so far


def potential_minima(groups: Groups, softening: float) -> np.ndarray:
    """Fixed-point, (halos, 3), for this rank's home halos. `softening` is in boxes."""
    tally, positions, comm = groups.tally, groups.domain.cells.positions, groups.domain.team.comm
    route = Route(comm, tally.homes[groups.part])
    halos = route.send(tally.tell(np.arange(len(tally.labels), dtype=np.int32))[groups.part])
    order, ends = np.argsort(halos), np.bincount(halos, minlength=len(tally.labels)).cumsum()
    points, radius = np.empty((3, len(order)), np.float32), SPLINE_PER_PLUMMER * softening
    for axis in range(3):
        points[axis] = route.send((groups.offsets(axis) / radius).astype(np.float32))[order]

    is_centre = np.zeros(len(order), bool)
    is_centre[order[_deepest_of_each(groups, points, ends)]] = True
    mine = np.flatnonzero(route.answer(is_centre))
    centres = np.zeros((len(groups.labels), 3), np.uint64)
    centres[groups.part[mine]] = positions[:, groups.members[mine]].T
    return tally.combine(centres, np.maximum)


def _deepest_of_each(groups: Groups, points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    from ..backend.cpu.spheres import deepest_kernel

    sizes, everyone = np.diff(ends, prepend=0), np.arange(points.shape[1])
    spans, found = np.column_stack([ends - sizes, ends]), np.zeros(len(ends), np.int64)
    offers = np.where(sizes[:, None] <= DIRECT, spans, 0)

    def search(part: slice) -> None:
        deepest_kernel()(points, spans[part], everyone, offers[part], found[part])
        for halo in part.start + np.flatnonzero(sizes[part] > DIRECT):
            found[halo] = spans[halo, 0] + _deepest_of_many(points[:, slice(*spans[halo])].copy())

    groups.domain.team.backend.for_parts(search, len(ends))
    return found


def _deepest_of_many(points: np.ndarray) -> int:
    """Try a random few, then a few of those nearest to the best, and so on, until that is all."""
    from ..backend.cpu.spheres import deepest_kernel

    count, best = points.shape[1], np.zeros(1, np.int64)
    x, y, z = points.view(np.uint32).astype(np.uint64)
    lots, pool, kept = scrambled(scrambled(x << 32 | y) + z), np.arange(count), best[:0]
    for size in count // NARROWING ** np.arange(20):
        if len(kept):
            r2 = np.square(points - points[:, kept]).sum(axis=0)
            size = max(size, TRIED)
            pool = np.flatnonzero(r2 <= np.partition(r2, size - 1)[size - 1])
        tried = np.r_[kept, pool[np.unique(lots[pool], return_index=True)[1][:TRIED]]]
        deepest_kernel()(points, np.array([[0, count]]), tried, np.array([[0, len(tried)]]), best)
        if size == TRIED:
            break
        kept = best.copy()
    return int(best[0])
