"""Send ghost copies of particles to the ranks that need them, and bring their results back."""

from collections.abc import Iterator

import numpy as np

from ..backend import Array
from ..backend.batches import round_size
from ..parallel.slabs import clip, length
from ..parallel.team import Team
from .layers import Layers, slots_of


class GhostParticles:
    """The messages that give each rank the others' particles in its window. `count` arrive here."""

    def __init__(self, team: Team) -> None:
        """Begin with no messages, which is all that one rank needs."""
        self.count = 0
        self._team = team
        self._leaving: list[tuple[int, Array]] = []
        self._arriving: list[tuple[int, slice]] = []
        self._round_count = 0

    def plan(self, layers: Layers, order: Array, starts: np.ndarray, mean: int) -> None:
        """Plan the messages, from `by_layer`'s list. A rank has about `mean` particles."""
        comm = self._team.comm
        backend = self._team.backend
        leaving = np.zeros(comm.size, np.int64)
        for rank in layers.reached_from(np.diff(starts) > 0):
            if rank == comm.rank:
                continue
            window = np.sort(layers.window(rank))
            runs = np.split(window, np.flatnonzero(np.diff(window) > 1) + 1)
            pieces = [order[int(starts[run[0]]) : int(starts[run[-1] + 1])] for run in runs]
            self._leaving.append((rank, backend.xp.concatenate(pieces)))
            leaving[rank] = sum(map(len, pieces))
        arriving = comm.alltoall(leaving)
        ends = arriving.cumsum()
        self.count = int(arriving.sum())
        self._arriving = [
            (rank, slice(int(ends[rank] - arriving[rank]), int(ends[rank])))
            for rank in np.flatnonzero(arriving).tolist()
        ]
        room = round_size(mean, backend.round_particles)
        self._round_count = -(-int(comm.max(leaving.sum())) // room)

    def fetch(self, values: Array, of_ghosts: Array) -> None:
        """Send our particles' `values` (columns, particles), and fill in those of our ghosts."""
        for leaving, arriving in self._rounds():
            self._team.swap(
                [
                    (rank, row)
                    for rank, index in leaving
                    for row in taken(self._team, values, index)
                ],
                [(rank, row[span]) for rank, span in arriving for row in of_ghosts],
            )

    def answer(self, of_ghosts: Array, totals: Array) -> None:
        """Add to our particles' `totals` what their copies have gained, which reverses `fetch`."""
        for total, index, row in self._replies(of_ghosts, totals):
            self._team.backend.add_at(total, index, row)

    def send_back(self, of_ghosts: Array, values: Array) -> None:
        """Set our particles' `values` to those of their copies, if each has at most one."""
        for target, index, row in self._replies(of_ghosts, values):
            self._team.backend.put(row, index, target)

    def _replies(self, of_ghosts: Array, ours: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Send the ghosts' values to their owners.

        Yields a row of `ours`, places in it, and what came.
        """
        backend = self._team.backend
        for leaving, arriving in self._rounds():
            replies = [backend.borrow((len(ours), len(i)), ours[0].dtype) for _, i in leaving]
            self._team.swap(
                [(rank, row[span]) for rank, span in arriving for row in of_ghosts],
                [(to[0], row) for to, rows in zip(leaving, replies, strict=True) for row in rows],
            )
            for (_, index), rows in zip(leaving, replies, strict=True):
                for target, row in zip(ours, rows, strict=True):
                    yield target, index, row

    def _rounds(self) -> Iterator[tuple[list[tuple[int, Array]], list[tuple[int, slice]]]]:
        """Cut each message into even parts, so that the buffers stay small."""

        def part(start: int, count: int, n: int) -> slice:
            step = -(-count // self._round_count)
            return clip(start + n * step, step, start + count)

        for n in range(self._round_count):
            yield (
                [(rank, index[part(0, len(index), n)]) for rank, index in self._leaving],
                [(rank, part(span.start, length(span), n)) for rank, span in self._arriving],
            )


def ghost_particles_for(team: Team, positions: Array, layers: Layers, mean: int) -> GhostParticles:
    """Plan the messages for fixed-point positions. A rank has about `mean` particles.

    One look at x rules out all the particles in this rank's interior.
    """
    ghosts = GhostParticles(team)
    if team.comm.size == 1:
        return ghosts
    with team.timed("exchange"):
        outside = team.backend.outside(positions[0], *layers.interior(team.comm.rank))
        order, starts = by_layer(team, taken(team, positions, outside), layers.count)
        ghosts.plan(layers, taken(team, [outside], order)[0], starts, mean)
    return ghosts


def by_layer(team: Team, positions: Array, layers: int) -> tuple[Array, np.ndarray]:
    """The particles' indices in the order of their layers, and where in that each layer starts."""
    order, starts = team.backend.sort_by_cell(positions, slots_of(np.arange(layers), layers), 1, 1)
    return order, team.backend.to_host(starts).astype(np.int64)


def taken(team: Team, values: Array, index: Array) -> Array:
    """values[:, index], in a work array."""
    result = team.backend.borrow((len(values), len(index)), values[0].dtype)
    for row, out in zip(values, result, strict=True):
        team.backend.take(row, index, out)
    return result
