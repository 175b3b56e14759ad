"""Exchange ghost clusters, which hold copies of other ranks' particles near this rank's own.

Both ranks of a pair compute its force, each for its own particle. So only positions travel for a
kick, and no forces come back.
"""

import numpy as np
from numpy.typing import DTypeLike

from ..backend import Array, Clusters
from ..backend.base import Messages
from ..backend.operands import SLACK, SLOTS
from ..parallel.team import Team

BOX = 2**32


class GhostClusters:
    """The messages that fill `clusters` clusters with `count` ghosts, after this rank's own."""

    def __init__(
        self, team: Team, clusters: Clusters, edges: np.ndarray, cutoff: float, ahead: float = 0.0
    ) -> None:
        """Plan for the pairs that come within `cutoff` in a drift by `ahead`·Π. Both are in boxes.

        The ranks' particles began between the `edges`, and may have drifted any way since.
        """
        self._team = team
        self._leaving: dict[int, Array] = {}  # the slots of our particles, by the rank they go to
        sizes = np.zeros(1, np.int64)
        if team.comm.size > 1:
            self._leaving = _near_others(team, clusters, edges, cutoff * BOX + SLACK, ahead)
            leaving = [len(self._leaving.get(rank, ())) for rank in range(team.comm.size)]
            sizes = team.comm.alltoall(np.array(leaving))
        self.count = int(sizes.sum())
        self.clusters = -(-self.count // SLOTS)
        slots = SLOTS * clusters.own + team.backend.xp.arange(self.count, dtype=np.int32)
        ends = sizes.cumsum().tolist()
        senders = np.flatnonzero(sizes).tolist()
        self._arriving = {rank: slots[ends[rank] - sizes[rank] : ends[rank]] for rank in senders}

    def fetch(self, values: Array) -> None:
        """Fill the ghosts' slots among the clusters' positions or velocities."""
        backend = self._team.backend
        sends = self._buffers(self._leaving, (3,), values.dtype)
        receives = self._buffers(self._arriving, (3,), values.dtype)
        for rank, vectors in sends:
            backend.unpack_clusters(values, self._leaving[rank], vectors)
        self._team.swap(sends, receives)
        for rank, vectors in receives:
            backend.pack_clusters(vectors, self._arriving[rank], values)

    def keep_only(self, is_needed: Array) -> None:
        """From now on, fetch only the ghosts in the clusters that a uint8 array marks."""
        needed = [(rank, is_needed[slots // SLOTS]) for rank, slots in self._arriving.items()]
        wanted = self._buffers(self._leaving, (), np.uint8)
        self._team.swap(needed, wanted)
        self._arriving = {rank: self._arriving[rank][marks != 0] for rank, marks in needed}
        self._leaving = {rank: self._leaving[rank][marks != 0] for rank, marks in wanted}

    def _buffers(
        self, slots: dict[int, Array], rows: tuple[int, ...], dtype: DTypeLike
    ) -> Messages:
        borrow = self._team.backend.borrow
        return [(rank, borrow((*rows, len(these)), dtype)) for rank, these in slots.items()]


def _near_others(
    team: Team, clusters: Clusters, edges: np.ndarray, cutoff: float, ahead: float
) -> dict[int, Array]:
    """For each other rank, the slots within the cutoff of the span of x that its particles cover.

    Lengths are in 2⁻³² boxes.
    """
    xp = team.backend.xp
    rank = team.comm.rank
    centres = (edges[:-1] + edges[1:]) // 2
    halves = np.diff(edges) / 2
    lows, highs = team.backend.spans_in_x(clusters, int(centres[rank]) % BOX, ahead)
    own = (float(lows.min()), float(highs.max())) if clusters.own else (np.nan, np.nan)
    low, high = np.transpose(team.comm.allgather(own))
    middles = centres + (low + high) / 2
    widths = (high - low) / 2
    is_near = _distance(middles, middles[rank]) < widths + widths[rank] + cutoff
    is_near[rank] = False
    if not is_near.any():
        return {}

    drifted = np.nanmax(np.maximum(-low, high) - halves)  # the farthest of any beyond its edges
    interior = float(halves[rank] - drifted - cutoff)
    outer = xp.flatnonzero((lows < -interior) | (highs > interior))
    moves = clusters.velocities[:, 0][outer].astype(np.float64) * (ahead * BOX / 2)
    x = clusters.positions[:, 0][outer] * (BOX / 256.0**clusters.positions.itemsize) + moves
    is_taken = clusters.taken[outer][:, None] >> xp.arange(SLOTS) & 1 == 1
    slots = (SLOTS * outer[:, None] + xp.arange(SLOTS)).astype(np.int32)
    return {
        other: slots[
            is_taken & (_distance(x, middles[other]) - abs(moves) < widths[other] + cutoff)
        ]
        for other in np.flatnonzero(is_near).tolist()
    }


def _distance(x: Array, y: float) -> Array:
    """From x to the nearest image of y, in 2⁻³² boxes."""
    apart = x - y
    return abs(apart - BOX * (apart / BOX).round())
