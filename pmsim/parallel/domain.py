"""Brings particles to the rank that owns their place in the box, with a margin of neighbours.

The pair forces and the halo finder need that. The box is cut along x into layers of cells. Each
rank owns a span of x, perhaps none. It gets the layers that this touches, and copies of the
`margin` layers on either side.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ..backend import Array, CellList, ParticleSet
from ..errors import RunError
from .balance import SharesByPairs, even_shares, most_particles
from .guests import Guests, by_layer, taken
from .layers import WHOLE_BOX, Layers, slots_of
from .sizes import Sizes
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
        self.team = team
        self.layers = Layers(shape[0], WHOLE_BOX, margin)
        self._guests = Guests(team)
        with team.timed("sort"):
            everything = _fixed_point(team, particle_sets, itemsize)
        self.given = everything.shape[1]
        with team.timed("exchange"):
            if team.comm.size > 1:
                self._share_out(everything, deeper, shares)
            everything = self._with_guests(everything)
            deeper = None if deeper is None else self._with_guests(deeper[None])[0]
        window = self.layers.window(team.comm.rank)
        kinds = 1 if deeper is None else 2
        require_countable(team, max(everything.shape[1], len(window) * shape[1] * shape[2] * kinds))
        slots = slots_of(window, shape[0])
        with team.timed("sort"):
            self.order, starts = team.backend.sort_by_cell(everything, slots, *shape[1:], deeper)
            positions = taken(team, everything, self.order)
        span = self.layers.span(team.comm.rank)
        self.cells = CellList(positions, starts, slots, depth=shape[2], kinds=kinds, span=span)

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
        """The edges of the ranks' spans, in boxes."""
        return self.layers.edges * 2.0**-32

    def bring(self, values: Array) -> Array:
        """Values (columns, count) of the particles that this rank gave, for those in `cells`."""
        with self.team.timed("exchange"):
            everything = self._with_guests(values)
        with self.team.timed("sort"):
            return taken(self.team, everything, self.order)

    def bringer(self, places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function like `bring`, for flat values on the host and some `places` in `cells`."""
        index = self.order[places]
        guests = np.flatnonzero(index >= self.given)
        among_guests = index[guests] - self.given
        index[guests] = 0

        def bring(values: np.ndarray) -> np.ndarray:
            brought, arrived = (np.empty(n, values.dtype) for n in (len(index), self._guests.count))
            self._guests.fetch(values[None], arrived[None])
            if self.given:
                self.team.backend.take(values, index, brought)
            brought[guests] = arrived[among_guests]
            return brought

        return bring

    def add_back(self, results: Array, totals: Iterable[Array]) -> None:
        """Add the results of each given particle's copies to its totals, which reverses `bring`."""
        backend = self.team.backend
        everything = backend.borrow((self.given + self._guests.count,), results.dtype)
        for result, total in zip(results, totals, strict=True):
            with self.team.timed("sort"):
                if self.team.comm.size == 1:
                    backend.add_at(total, self.order, result)
                    continue
                everything.fill(0)
                backend.add_at(everything, self.order, result)
                total += everything[: self.given]
            with self.team.timed("exchange"):
                self._guests.answer([everything[self.given :]], [total])

    def _share_out(self, positions: Array, deeper: Array, shares: SharesByPairs | None) -> None:
        """Share out the box, and find which of our particles each other rank needs."""
        comm = self.team.comm
        order, starts = by_layer(self.team, positions, self.layers.count)
        counts = comm.sum(np.diff(starts))
        if shares:
            edges = shares.edges(self.team, counts, positions, deeper)
        else:
            edges = even_shares(counts, comm.size)
        self.layers = Layers(self.layers.count, edges, self.layers.margin)
        self._guests.invite(self.layers, order, starts, int(counts.sum()) // comm.size)

    def _with_guests(self, values: Array) -> Array:
        """Our particles' values, followed by those that other ranks send."""
        if self.team.comm.size == 1:
            return values
        shape = (len(values), self.given + self._guests.count)
        everything = self.team.backend.borrow(shape, values.dtype)
        everything[:, : self.given] = values
        self._guests.fetch(values, everything[:, self.given :])
        return everything


def require_countable(team: Team, items: int) -> None:
    """Refuse a list of so many particles or cells, if that is too long on any rank."""
    if team.comm.any(items > MOST_ITEMS):
        raise RunError("a rank would hold more than 2³¹ particles or cells. Use more ranks.")


def _fixed_point(team: Team, particle_sets: Iterable[ParticleSet], itemsize: int) -> Array:
    pieces = []
    for particles in particle_sets:
        pieces.append(team.backend.borrow((3, particles.count), f"u{itemsize}"))
        team.backend.fixed_point(particles, pieces[-1])
    return pieces[0] if len(pieces) == 1 else team.backend.xp.concatenate(pieces, axis=1)
