"""Brings particles to the rank that owns their place in the box, with ghost layers around them.

The tree and the halo finder need that. The box is cut along x into layers of cells. Each rank
owns some whole layers, perhaps none, and gets copies of `ghost_layers` layers on either side.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ..backend import Array, CellList, ParticleSet
from ..errors import RunError
from ..mesh.sizes import Sizes
from ..parallel.team import Team
from .balance import even_shares
from .ghost_particles import GhostParticles, by_layer, taken
from .layers import WHOLE_BOX, Layers, slots_of

MOST_ITEMS = 2**31 - 3  # particles or cells on one rank, which are counted in 32 bits


class Domain:
    """This rank's part of a box of `shape` (layers in x, rows in y), from all ranks' particles.

    `cells` lists the particles here: first those of the own layers, then those of the ghost layers.
    Their fixed-point positions have `itemsize` bytes on each axis. The ranks get even shares of
    the particles. `given` is the number of particles that this rank has brought.
    """

    def __init__(
        self,
        team: Team,
        particle_sets: Iterable[ParticleSet],
        itemsize: int,
        shape: tuple[int, int],
        ghost_layers: int = 1,
        lone_beyond: float | None = None,
    ) -> None:
        """Particles without a neighbour within `lone_beyond` boxes may be left out of `cells`."""
        self.team = team
        self.layers = Layers(shape[0], WHOLE_BOX, ghost_layers)
        self._ghosts = GhostParticles(team)
        with team.timed("sort"):
            everything = _fixed_point(team, particle_sets, itemsize)
        self.given = everything.shape[1]
        with team.timed("exchange"):
            if team.comm.size > 1:
                self._share_out(everything)
            everything = self._with_ghosts(everything)
        window = self.layers.window(team.comm.rank)
        require_countable(team, max(everything.shape[1], len(window) * shape[1]))
        slots = slots_of(window, shape[0])
        with team.timed("sort"):
            kept = self._with_company(everything, slots, lone_beyond) if lone_beyond else None
            if kept is not None:
                everything = taken(team, everything, kept)
            self.order, starts = team.backend.sort_by_cell(everything, slots, shape[1], depth=1)
            positions = taken(team, everything, self.order)
            if kept is not None:
                (self.order,) = taken(team, [kept], self.order)
        self.cells = CellList(positions, starts, slots, self.layers.owned_by(team.comm.rank))

    @staticmethod
    def population(sizes: Sizes, layers: int, ghost_layers: int = 1) -> tuple[float, float]:
        """How many particles a rank should expect in its list, and there or among its own."""
        if sizes.ranks == 1:
            return sizes.particles, sizes.particles
        listed = min(
            sizes.particles + (2 * ghost_layers + 1) * sizes.side**3 / layers, sizes.side**3
        )
        return listed, listed + sizes.exported_share * sizes.particles

    @staticmethod
    def items(sizes: Sizes, shape: tuple[int, int], ghost_layers: int = 1) -> float:
        """The most particles or cells that a rank lists, if matter is spread evenly."""
        layers, rows = shape
        window = min(layers / sizes.ranks + 2 * ghost_layers, layers)
        return window * max(rows, sizes.side**3 / layers)

    @property
    def edges(self) -> np.ndarray:
        """The edges of the ranks' spans, in boxes."""
        return self.layers.edges * 2.0**-32

    def bring(self, values: Array) -> Array:
        """Values (columns, count) of the particles that this rank gave, for those in `cells`."""
        with self.team.timed("exchange"):
            everything = self._with_ghosts(values)
        with self.team.timed("sort"):
            return taken(self.team, everything, self.order)

    def bringer(self, places: Array) -> Callable[[Array], Array]:
        """A function like `bring`, for flat values and some `places` in `cells`."""
        backend = self.team.backend
        index = self.order[places]
        ghosts = backend.xp.flatnonzero(index >= self.given)
        among_ghosts = index[ghosts] - self.given
        index[ghosts] = 0

        def bring(values: Array) -> Array:
            sizes = len(index), self._ghosts.count
            brought, arrived = (backend.xp.empty(size, values.dtype) for size in sizes)
            self._ghosts.fetch(values[None], arrived[None])
            if self.given:
                backend.take(values, index, brought)
            brought[ghosts] = arrived[among_ghosts]
            return brought

        return bring

    def add_back(self, results: Array, totals: Iterable[Array]) -> None:
        """Add the results of each given particle's copies to its totals, which reverses `bring`."""
        backend = self.team.backend
        everything = backend.borrow((self.given + self._ghosts.count,), results.dtype)
        for result, total in zip(results, totals, strict=True):
            with self.team.timed("sort"):
                if self.team.comm.size == 1:
                    backend.add_at(total, self.order, result)
                    continue
                everything.fill(0)
                backend.add_at(everything, self.order, result)
                total += everything[: self.given]
            with self.team.timed("exchange"):
                self._ghosts.answer([everything[self.given :]], [total])

    def _share_out(self, positions: Array) -> None:
        """Share out the box, and find which of our particles each other rank needs."""
        comm = self.team.comm
        order, starts = by_layer(self.team, positions, self.layers.count)
        counts = comm.sum(np.diff(starts))
        edges = even_shares(counts, comm.size)
        self.layers = Layers(self.layers.count, edges, self.layers.ghost_layers)
        self._ghosts.plan(self.layers, order, starts, int(counts.sum()) // comm.size)

    def _with_company(self, positions: Array, slots: np.ndarray, distance: float) -> Array:
        """The indices of the particles that may have a neighbour, or None for them all.

        Those that another rank lists too are kept, so that both ranks agree on them.
        """
        team = self.team
        spacing = float(team.comm.sum(self.given)) ** (-1 / 3)
        is_kept = team.backend.with_neighbours(positions, distance, slots, spacing)
        if is_kept is None:
            return None
        if team.comm.size > 1:
            is_kept[team.backend.outside(positions[0], *self.layers.interior(team.comm.rank))] = (
                True
            )
        return team.backend.xp.flatnonzero(is_kept).astype(np.int32)

    def _with_ghosts(self, values: Array) -> Array:
        """Our particles' values, followed by those that other ranks send."""
        if self.team.comm.size == 1:
            return values
        shape = (len(values), self.given + self._ghosts.count)
        everything = self.team.backend.borrow(shape, values.dtype)
        everything[:, : self.given] = values
        self._ghosts.fetch(values, everything[:, self.given :])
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
