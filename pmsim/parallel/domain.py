"""Brings particles to the rank that owns their place in the box, with a margin of neighbours.

The pair forces and the halo finder need that. The box is cut along x into layers of cells. Each
rank owns a span of x, perhaps none. It gets the layers that this touches, and copies of the
`margin` layers on either side.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..backend import Array, CellList, ParticleSet
from ..backend.batches import round_size
from ..backend.operands import layers_of
from ..errors import RunError
from .balance import SharesByPairs, even_shares, most_particles
from .sizes import Sizes
from .slabs import clip, length
from .team import Team

MOST_ITEMS = 2**31 - 3  # particles or cells on one rank, which are counted in 32 bits


class Domain:
    """This rank's part of a box of `shape` cells, from the particles of all ranks.

    `cells` lists the particles here: first those of the own layers, then those of the margin.
    Their fixed-point positions have `itemsize` bytes on each axis. Those that are `deeper` (uint8,
    0 or 1) are listed apart. Ranks own whole layers with even shares of the particles, unless
    `shares` gives them spans with even shares of the pair force's work. This rank has `given`
    so many particles.
    """

    def __init__(
        self,
        team: Team,
        particle_sets: Iterable[ParticleSet],
        itemsize: int,
        shape: tuple[int, int, int],
        margin: int = 1,
        deeper: Array = None,
        shares: SharesByPairs | None = None,
    ) -> None:
        self.team, self._layers, self._margin, backend = team, shape[0], margin, team.backend
        with team.timed("sort"):
            everything = _fixed_point(team, particle_sets, itemsize)
        self.given, kinds = everything.shape[1], 1 if deeper is None else 2
        with team.timed("exchange"):
            self._plan_messages(everything, deeper, shares)
            everything = self._with_guests(everything)
            deeper = None if deeper is None else self._with_guests(deeper[None])[0]
        window = self.window(team.comm.rank)
        cells = len(window) * shape[1] * shape[2] * kinds
        if team.comm.any(max(everything.shape[1], cells) > MOST_ITEMS):
            raise RunError("a rank would hold more than 2³¹ particles or cells. Use more ranks.")
        slots = _slots(window, self._layers)
        with team.timed("sort"):
            self.order, starts = backend.sort_by_cell(everything, slots, *shape[1:], deeper)
            low, high = self._edges[team.comm.rank : team.comm.rank + 2].tolist()
            positions = self._sorted(everything)
            self.cells = CellList(positions, starts, slots, shape[2], kinds, (low, high))

    @staticmethod
    def population(
        sizes: Sizes, layers: int, margin: int = 1, by_pairs: bool = False
    ) -> tuple[float, float]:
        """How many particles a rank should expect in its list, and there or among its own."""
        if sizes.ranks == 1:
            return sizes.particles, sizes.particles
        share = most_particles(sizes.particles) if by_pairs else sizes.particles
        listed = min(share + (2 * margin + 1) * sizes.side**3 / layers, sizes.side**3)
        return listed, listed + sizes.strays * sizes.particles

    @staticmethod
    def items(sizes: Sizes, shape: tuple[int, int, int], margin: int = 1) -> float:
        """The most particles or cells that a rank lists, if matter is spread evenly."""
        layers, rows, depth = shape
        window = min(layers / sizes.ranks + 2 * margin, layers)
        return window * max(rows * depth, sizes.side**3 / layers)

    @property
    def edges(self) -> np.ndarray:
        """Of the ranks' spans, in boxes."""
        return self._edges * 2.0**-32

    def owner(self, layer: int) -> int:
        """For a domain of whole layers."""
        return int(np.searchsorted(self._own[1], layer % self._layers, side="right"))

    def window(self, rank: int) -> np.ndarray:
        """A rank's layers in the order of its list: its own, the margin above, and that below."""
        first, last = self._own[:, rank]
        margin = self._margin * (last > first)
        layers = np.r_[first : last + margin, first - margin : first] % self._layers
        return layers[np.sort(np.unique(layers, return_index=True)[1])]

    def bring(self, values: Array) -> Array:
        """Values (columns, count) of the particles that this rank gave, for those in `cells`."""
        with self.team.timed("exchange"):
            everything = self._with_guests(values)
        with self.team.timed("sort"):
            return self._sorted(everything)

    def bringer(self, places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The same for flat values on the host, but for some `places` in `cells` alone."""
        index = self.order[places]
        guests = np.flatnonzero(index >= self.given)
        among_guests, index[guests] = index[guests] - self.given, 0

        def bring(values: np.ndarray) -> np.ndarray:
            brought, arrived = (np.empty(n, values.dtype) for n in (len(index), self._guests))
            self._fetch(values[None], arrived[None])
            if self.given:
                self.team.backend.take(values, index, brought)
            brought[guests] = arrived[among_guests]
            return brought

        return bring

    def add_back(self, results: Array, totals: Iterable[Array]) -> None:
        """The reverse of `bring`: add to each given particle's totals the results of its copies."""
        backend, guests = self.team.backend, self._guests
        everything = backend.borrow((self.given + guests,), results.dtype)
        for result, total in zip(results, totals, strict=True):
            with self.team.timed("sort"):
                if self.team.comm.size == 1:
                    backend.add_at(total, self.order, result)
                    continue
                everything.fill(0)
                backend.add_at(everything, self.order, result)
                total += everything[: self.given]
            with self.team.timed("exchange"):
                for leaving, arriving in self._rounds():
                    replies = [(r, backend.borrow(i.shape, result.dtype)) for r, i in leaving]
                    answers = [(rank, everything[self.given :][span]) for rank, span in arriving]
                    self.team.swap(answers, replies)
                    for (_, index), (_, reply) in zip(leaving, replies, strict=True):
                        backend.add_at(total, index, reply)

    def _plan_messages(self, positions: Array, deeper: Array, shares: SharesByPairs | None) -> None:
        """Share out the box, and find which of our particles each other rank needs."""
        comm, backend = self.team.comm, self.team.backend
        self._edges, self._own = np.array([0, 1 << 32]), np.array([[0], [self._layers]])
        self._leaving: list[tuple[int, Array]] = []
        self._arriving: list[tuple[int, slice]] = []
        self._round_count = self._guests = 0
        if comm.size == 1:
            return
        order, starts = backend.sort_by_cell(positions, _slots(np.arange(self._layers)), 1, 1)
        starts = backend.to_host(starts).astype(np.int64)
        counts = comm.sum(np.diff(starts))
        if shares:
            self._edges = shares.edges(self.team, counts, positions, deeper)
        else:
            self._edges = even_shares(counts, comm.size)
        self._own = np.array(layers_of(self._edges[:-1], self._edges[1:], self._layers))

        leaving = np.zeros(comm.size, np.int64)
        for rank in self._reached_from(np.diff(starts) > 0):
            layers = np.sort(self.window(rank))
            runs = np.split(layers, np.flatnonzero(np.diff(layers) > 1) + 1)
            pieces = [order[int(starts[run[0]]) : int(starts[run[-1] + 1])] for run in runs]
            self._leaving.append((rank, backend.xp.concatenate(pieces)))
            leaving[rank] = sum(map(len, pieces))
        arriving = comm.alltoall(leaving)
        ends, self._guests = arriving.cumsum(), int(arriving.sum())
        self._arriving = [
            (rank, slice(int(ends[rank] - arriving[rank]), int(ends[rank])))
            for rank in np.flatnonzero(arriving).tolist()
        ]
        room = round_size(int(counts.sum()) // comm.size, backend.round_particles)
        self._round_count = -(-int(comm.max(leaving.sum())) // room)

    def _reached_from(self, occupied: np.ndarray) -> list[int]:
        """The other ranks whose windows hold any of the occupied layers."""
        (first, last), around = self._own, np.pad(occupied, self._margin, "wrap")
        before = np.r_[0, around.cumsum()]
        reached = (last > first) & (before[last + 2 * self._margin] > before[first])
        return [rank for rank in np.flatnonzero(reached).tolist() if rank != self.team.comm.rank]

    def _rounds(self) -> Iterator[tuple[list[tuple[int, Array]], list[tuple[int, slice]]]]:
        """Each message in even parts, so that the buffers stay small."""

        def part(start: int, count: int, n: int) -> slice:
            step = -(-count // self._round_count)
            return clip(start + n * step, step, start + count)

        for n in range(self._round_count):
            yield (
                [(rank, index[part(0, len(index), n)]) for rank, index in self._leaving],
                [(rank, part(span.start, length(span), n)) for rank, span in self._arriving],
            )

    def _with_guests(self, values: Array) -> Array:
        """Our particles' values, followed by those that other ranks send."""
        if self.team.comm.size == 1:
            return values
        backend, guests = self.team.backend, self._guests
        everything = backend.borrow((len(values), self.given + guests), values.dtype)
        everything[:, : self.given] = values
        self._fetch(values, everything[:, self.given :])
        return everything

    def _fetch(self, values: Array, of_guests: Array) -> None:
        for leaving, arriving in self._rounds():
            self.team.swap(
                [(rank, column) for rank, i in leaving for column in self._taken(values, i)],
                [(rank, column[span]) for rank, span in arriving for column in of_guests],
            )

    def _sorted(self, everything: Array) -> Array:
        return self._taken(everything, self.order)

    def _taken(self, values: Array, index: Array) -> Array:
        taken = self.team.backend.borrow((len(values), len(index)), values.dtype)
        for column, out in zip(values, taken, strict=True):
            self.team.backend.take(column, index, out)
        return taken


def _fixed_point(team: Team, particle_sets: Iterable[ParticleSet], itemsize: int) -> Array:
    pieces = []
    for particles in particle_sets:
        pieces.append(team.backend.borrow((3, particles.count), f"u{itemsize}"))
        team.backend.fixed_point(particles, pieces[-1])
    return pieces[0] if len(pieces) == 1 else team.backend.xp.concatenate(pieces, axis=1)


def _slots(layers: np.ndarray, count: int | None = None) -> np.ndarray:
    """For each of `count` layers, its place among the given ones, or −1."""
    slots = np.full(count or len(layers), -1, np.int32)
    slots[layers] = np.arange(len(layers))
    return slots
