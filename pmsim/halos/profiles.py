"""The distances of all particles, members or not, from the centres of this rank's own halos.

A sphere may reach any number of ranks. Its owner asks each of them. Lengths are in boxes.
"""

from collections.abc import Iterator

import numpy as np

from ..backend.operands import PADDING
from ..domain.domain import Domain
from ..parallel.route import Route, overlaps
from .thresholds import radius_of

WIDEST = 0.49  # a sphere must not meet its own image
WIDENING = 1.3
AT_A_TIME = 1 << 20  # distances that a rank asks for, unless one halo has more


def sorted_distances(
    domain: Domain, centres: np.ndarray, least: np.ndarray, density: float
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Find particles out to where the mean density is below `density`, and beyond `least` at it.

    Yields some halos, their squared distances one after another, and where each halo's end.
    """
    radii = np.minimum(radius_of(least, density), WIDEST)
    counts = np.zeros(len(centres), np.int64)
    dense = np.arange(len(centres))
    comm = domain.team.comm
    while comm.any(len(dense) > 0):
        counts[dense] = _Question(domain, centres[dense], radii[dense]).counts()
        dense = dense[(radius_of(counts[dense], density) >= radii[dense]) & (radii[dense] < WIDEST)]
        radii[dense] = np.minimum(WIDENING * radii[dense], WIDEST)

    turns = (counts.cumsum() - counts) // AT_A_TIME
    for turn in range(int(comm.max(turns.max(initial=0))) + 1):
        some = slice(*np.searchsorted(turns, [turn, turn + 1]))
        yield some, _Question(domain, centres[some], radii[some]).distances(), counts[some].cumsum()


class _Question:
    """Spheres, sent to the ranks whose layers they touch."""

    def __init__(self, domain: Domain, centres: np.ndarray, radii: np.ndarray) -> None:
        self._domain = domain
        self._count = len(radii)
        self._halos, ranks = overlaps(domain.edges, centres[:, 0] * 2.0**-64, radii + PADDING)
        route = Route(domain.team.comm, ranks)
        self._route = route
        self._centres = route.send(centres[self._halos])
        self._radii = route.send(radii[self._halos])
        self._found = np.zeros(len(self._radii), np.int64)
        self._search(self._found, np.zeros(0, np.float32))

    def counts(self) -> np.ndarray:
        found = self._route.answer(self._found)
        return np.bincount(self._halos, found, self._count).astype(np.int64)

    def distances(self) -> np.ndarray:
        """Positive floats sort as their bits do, so one sort orders them by halo and distance."""
        comm = self._domain.team.comm
        found = self._found
        r2 = np.empty(found.sum(), np.float32)
        self._search(found.cumsum() - found, r2)
        keys = np.repeat(self._route.send(self._halos).astype(np.uint64) << 32, found)
        owners = np.repeat(self._route.send(np.full(len(self._halos), comm.rank, np.int32)), found)
        keys = np.sort(Route(comm, owners).send(keys | r2.view(np.uint32)))
        return keys.astype(np.uint32).view(np.float32)

    def _search(self, cursors: np.ndarray, out: np.ndarray) -> None:
        domain = self._domain
        domain.team.backend.within_spheres(domain.cells, self._centres, self._radii, cursors, out)
