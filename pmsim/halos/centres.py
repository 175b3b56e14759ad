"""A halo's centre: the member with the lowest potential, from the halo's own members."""

from typing import Any

import numpy as np

from ..force.tree import SPLINE_PER_PLUMMER
from ..parallel.route import Route
from ..particles.hashing import scrambled
from .groups import Groups

SOFTENING = 1 / 30  # Plummer-equivalent, in mean spacings
DIRECT = 1024  # members, up to which each is tried
TRIED = 128  # of a larger halo's, in each round
SOURCES = 8192  # from which their potential comes: if there are more, some of the nearest
NARROWING = 8  # by which the rounds close in on the best so far


def potential_minima(groups: Groups, softening: float) -> np.ndarray:
    """The fixed-point centres (halos, 3) of the halos that this rank owns.

    `softening` is in boxes.
    """
    tally = groups.tally
    team = groups.domain.team
    to_host = team.backend.to_host
    part = to_host(groups.part)
    route = Route(team.comm, tally.owners[part])
    halos = route.send(tally.tell(np.arange(len(tally.labels), dtype=np.int32))[part])
    order = np.argsort(halos)
    ends = np.bincount(halos, minlength=len(tally.labels)).cumsum()
    points = np.empty((3, len(order)), np.float32)
    radius = SPLINE_PER_PLUMMER * softening
    for axis in range(3):
        points[axis] = route.send(to_host((groups.offsets(axis) / radius).astype(np.float32)))[
            order
        ]

    is_centre = np.zeros(len(order), bool)
    is_centre[order[_deepest_of_each(groups, points, ends)]] = True
    mine = np.flatnonzero(route.answer(is_centre))
    centres = np.zeros((len(groups.labels), 3), np.uint64)
    places = groups.members[team.backend.from_host(mine, np.int64)]
    centres[part[mine]] = to_host(groups.domain.cells.positions[:, places]).T
    return tally.combine(centres, np.maximum)


def _deepest_of_each(groups: Groups, points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    from ..backend.cpu.spheres import deepest_kernel

    sizes = np.diff(ends, prepend=0)
    everyone = np.arange(points.shape[1])
    spans = np.column_stack([ends - sizes, ends])
    found = np.zeros(len(ends), np.int64)
    offers = np.where(sizes[:, None] <= DIRECT, spans, 0)

    def search(part: slice) -> None:
        deepest_kernel()(points, spans[part], everyone, offers[part], found[part])
        for halo in part.start + np.flatnonzero(sizes[part] > DIRECT):
            found[halo] = spans[halo, 0] + _deepest_of_many(points[:, slice(*spans[halo])].copy())

    groups.domain.team.on_host().backend.for_parts(search, len(ends))
    return found


def _deepest_of_many(points: np.ndarray) -> int:
    """Try a random few, then a few of those nearest to the best, and so on, until that is all."""
    from ..backend.cpu.spheres import deepest_kernel

    x, y, z = points.view(np.uint32).astype(np.uint64)
    lots = scrambled(scrambled(x << 32 | y) + z)
    near = np.arange(len(x))
    size = len(near)
    pool = near
    best = near[:0]
    winner = np.zeros(1, np.int64)
    while True:
        sources = _drawn(lots, near, SOURCES)
        tried = np.r_[best, _drawn(lots, pool, TRIED)]
        both = points.take(np.r_[sources, tried], axis=1)
        places = np.array([[0, len(sources)]]), np.arange(len(tried)) + len(sources)
        deepest_kernel()(both, *places, np.array([[0, len(tried)]]), winner)
        best = tried[winner - len(sources)]
        if size == TRIED:
            return int(best[0])
        size = max(size // NARROWING, TRIED)
        r2 = sum(np.square(along[near] - along[best]) for along in points)
        pool, near = (near[_least(r2, count)] for count in (size, SOURCES // TRIED * size))


def _least(values: Any, count: int) -> np.ndarray:
    """A mask for the `count` least values, and for their equals."""
    last = min(count, len(values)) - 1
    return values <= np.partition(values, last)[last]


def _drawn(lots: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """Draw at most `count` points.

    Those with the same lot lie at the same place, so any will do.
    """
    drawn = among[_least(lots[among], count)]
    return drawn[np.argsort(lots[drawn])[:count]]
