"""Ghosts: blocks with copies of the other ranks' particles that are near this rank's own.

Both ranks of a pair compute its force, each for its own particle. So only positions travel for a
kick, and no forces come back.
"""

import numpy as np
from numpy.typing import DTypeLike

from ..backend import Array, Blocks
from ..backend.base import Messages
from ..backend.operands import SEATS, SLACK
from ..parallel.team import Team

BOX = 2**32


class Ghosts:
    """The messages that fill `blocks` blocks with `count` ghosts, after this rank's own."""

    def __init__(
        self, team: Team, blocks: Blocks, edges: np.ndarray, reach: float, ahead: float = 0.0
    ) -> None:
        """Plan for the pairs that come within `reach` in a drift by `ahead`·Π. Both are in boxes.

        The ranks' particles began between the `edges`, and may have strayed any way since.
        """
        self._team = team
        self._leaving: dict[int, Array] = {}  # the seats of our particles, by the rank they go to
        sizes = np.zeros(1, np.int64)
        if team.comm.size > 1:
            self._leaving = _near_others(team, blocks, edges, reach * BOX + SLACK, ahead)
            leaving = [len(self._leaving.get(rank, ())) for rank in range(team.comm.size)]
            sizes = team.comm.alltoall(np.array(leaving))
        self.count = int(sizes.sum())
        self.blocks = -(-self.count // SEATS)
        seats = SEATS * blocks.own + team.backend.xp.arange(self.count, dtype=np.int32)
        ends = sizes.cumsum().tolist()
        senders = np.flatnonzero(sizes).tolist()
        self._arriving = {rank: seats[ends[rank] - sizes[rank] : ends[rank]] for rank in senders}

    def fetch(self, values: Array) -> None:
        """Fill the ghosts' seats among the blocks' positions or velocities."""
        backend = self._team.backend
        sends = self._buffers(self._leaving, (3,), values.dtype)
        receives = self._buffers(self._arriving, (3,), values.dtype)
        for rank, vectors in sends:
            backend.unseat(values, self._leaving[rank], vectors)
        self._team.swap(sends, receives)
        for rank, vectors in receives:
            backend.seat(vectors, self._arriving[rank], values)

    def keep_only(self, is_needed: Array) -> None:
        """From now on, fetch only the ghosts in the blocks that a uint8 array marks."""
        needed = [(rank, is_needed[seats // SEATS]) for rank, seats in self._arriving.items()]
        wanted = self._buffers(self._leaving, (), np.uint8)
        self._team.swap(needed, wanted)
        self._arriving = {rank: self._arriving[rank][marks != 0] for rank, marks in needed}
        self._leaving = {rank: self._leaving[rank][marks != 0] for rank, marks in wanted}

    def _buffers(
        self, seats: dict[int, Array], rows: tuple[int, ...], dtype: DTypeLike
    ) -> Messages:
        borrow = self._team.backend.borrow
        return [(rank, borrow((*rows, len(these)), dtype)) for rank, these in seats.items()]


def _near_others(
    team: Team, blocks: Blocks, edges: np.ndarray, reach: float, ahead: float
) -> dict[int, Array]:
    """For each other rank, the seats within reach of the span of x that its particles cover.

    Lengths are in 2⁻³² boxes.
    """
    xp = team.backend.xp
    rank = team.comm.rank
    centres = (edges[:-1] + edges[1:]) // 2
    halves = np.diff(edges) / 2
    lows, highs = team.backend.spans_in_x(blocks, int(centres[rank]) % BOX, ahead)
    own = (float(lows.min()), float(highs.max())) if blocks.own else (np.nan, np.nan)
    low, high = np.transpose(team.comm.allgather(own))
    middles = centres + (low + high) / 2
    widths = (high - low) / 2
    is_near = _distance(middles, middles[rank]) < widths + widths[rank] + reach
    is_near[rank] = False
    if not is_near.any():
        return {}

    strayed = np.nanmax(np.maximum(-low, high) - halves)  # the farthest of any beyond its edges
    interior = float(halves[rank] - strayed - reach)
    outer = xp.flatnonzero((lows < -interior) | (highs > interior))
    moves = blocks.velocities[:, 0][outer].astype(np.float64) * (ahead * BOX / 2)
    x = blocks.positions[:, 0][outer] * (BOX / 256.0**blocks.positions.itemsize) + moves
    is_taken = blocks.taken[outer][:, None] >> xp.arange(SEATS) & 1 == 1
    seats = (SEATS * outer[:, None] + xp.arange(SEATS)).astype(np.int32)
    return {
        other: seats[is_taken & (_distance(x, middles[other]) - abs(moves) < widths[other] + reach)]
        for other in np.flatnonzero(is_near).tolist()
    }


def _distance(x: Array, y: float) -> Array:
    """From x to the nearest image of y, in 2⁻³² boxes."""
    apart = x - y
    return abs(apart - BOX * (apart / BOX).round())
