"""A copy of the particles for one step, sorted by place and on the ranks that own those places.

Its order is found once, and then serves many drifts and kicks by pairs. For each kick, only the
particles near or beyond the edges of a rank's span travel. The state itself stays with the lattice.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from ..backend import Array, PairLaw
from ..mesh.sizes import Memory, Sizes
from ..parallel.lattice import Lattice
from .balance import edges_by_pairs, most_particles
from .domain import require_countable
from .guests import Guests, by_layer, guests_for, taken
from .layers import WHOLE_BOX, Layers, slots_of, to_whole_layers

SPARE_PLANES = 6  # of the lattice: the room for guests, which grows if they need more
COLUMN_PARTICLES = 6  # the fewest for which a column of cells is worth its overhead
SORTED_LAYERS = 4  # of close pairs, in the width of the columns by which the copy is sorted


class WorkingCopy:
    """Fixed-point positions and Π, each (3, count and some room for guests).

    They exist only while the copy is `in_use`, and take the memory of the idle mesh. The particles
    from `first_close` on had a close neighbour when the copy was made. They come last, so that they
    and the guests are one run of memory.
    """

    def __init__(self, lattice: Lattice, psi: Array, reach: float, close: float) -> None:
        """Pairs within `reach` cost work, and those within `close` are close. Both are in boxes.

        If `close` is 0, no particle counts as close.
        """
        self._lattice = lattice
        self._team = lattice.team
        self._backend = lattice.team.backend
        self._given = psi[0].size
        self._spare = SPARE_PLANES * lattice.side**2 if self._team.comm.size > 1 else 0
        self._ticks_per_length = 256.0**psi.itemsize / lattice.box_size
        self._edges = WHOLE_BOX
        self._arrivals = Guests(self._team)  # the particles that came here from other ranks' states

        fine = _layers_for(close or reach)
        if self._team.comm.size > 1:
            with self._sharing():
                self._share_out(psi, _layers_for(reach), fine)
        with self._arrays():
            self._sort(self._staged_positions(psi), fine)
            self.first_close = self.count
            if close:
                self._put_close_last(close)
        self.close_on_all_ranks = int(self._team.comm.sum(self.count - self.first_close))

    @staticmethod
    def memory(sizes: Sizes) -> tuple[Memory, Memory]:
        """What the copy keeps through a step, and what it needs in the mesh's place while in use.

        It keeps each particle's way home. A GPU's kick sorts the positions, and sums into an array.
        """
        count = min(most_particles(sizes.particles), sizes.side**3)
        room = count
        if sizes.ranks > 1:
            room += sizes.strays * sizes.particles + SPARE_PLANES * sizes.side**2
        each = _bytes_each(sizes.real, sizes.threads)
        if sizes.device == "gpu":
            each += 6 * sizes.real
        items = sizes.side**3 / sizes.ranks * (1 + sizes.strays)
        return sizes.on_device(4 * count) + Memory(items=items), sizes.on_device(each * room)

    @contextmanager
    def in_use(self, psi: Array, pi: Array) -> Iterator[None]:
        """Copy the state's Ψ and Π, and afterwards bring them to where the copy has got."""
        with self._arrays():
            with self._team.timed("sort"):
                self._take(self._staged_positions(psi), self._positions)
                for component, velocities in zip(pi, self._velocities, strict=True):
                    self._take(self._with_arrivals(component.reshape(1, -1)), velocities[None])
            yield
            with self._team.timed("sort"):
                for component, velocities in zip(pi, self._velocities, strict=True):
                    self._send_home(velocities, component.reshape(-1))
                self._return_positions(psi)

    def drift(self, interval: float, close: bool) -> None:
        """Ψ += interval·Π, either for the particles with a close neighbour or for the others."""
        if not interval:
            return
        part = slice(self.first_close, self.count) if close else slice(0, self.first_close)
        ticks = interval * self._ticks_per_length
        with self._team.timed("drift"):
            for positions, velocities in zip(self._positions, self._velocities, strict=True):
                self._backend.drift_fixed(positions[part], velocities[part], ticks)

    def damp(self, factor: float) -> None:
        with self._team.timed("drift"):
            for velocities in self._velocities:
                velocities[: self.count] *= factor

    def kick(self, law: PairLaw, factor: float, only_close: bool) -> None:
        """Π += factor·Σ (x′ − x)·strength, with the separations in units of the law's range."""
        first = self.first_close if only_close else 0
        rank = self._team.comm.rank
        side = _layers_for(law.reach)
        if only_close:
            side = min(side, max(math.isqrt(self.close_on_all_ranks // COLUMN_PARTICLES), 3))
        layers = Layers(side, to_whole_layers(self._edges, side))
        guests = self._guests_for(self._positions[:, first : self.count], layers)
        end = self.count + guests.count
        self._make_room(end)
        positions = self._positions[:, first:end]
        velocities = self._velocities[:, first:end]
        with self._team.timed("exchange"):
            guests.fetch(positions, self._positions[:, self.count : end])
            self._velocities[:, self.count : end] = 0
        with self._team.timed("close pairs" if only_close else "pairs"):
            slots = slots_of(layers.window(rank), side)
            own = layers.owned_by(rank)
            self._backend.kick_pairs(positions, velocities, slots, own, law, factor)
        with self._team.timed("exchange"):
            guests.answer(self._velocities[:, self.count : end], velocities)

    @property
    def _room(self) -> int:
        """For the state's particles, the arrivals, and the usual number of guests."""
        return self._given + self._arrivals.count + self._spare

    def _sharing(self) -> AbstractContextManager[None]:
        """Cut all work arrays from one block, as any others would stay idle beside the mesh."""
        each = _bytes_each(self._backend.real.itemsize, self._backend.threads)
        return self._backend.sharing(least_bytes=each * self._room)

    @contextmanager
    def _arrays(self) -> Iterator[None]:
        """Borrow the positions and Π."""
        shape = (3, self._room)
        require_countable(self._team, self._room)
        with self._sharing():
            self._positions = self._backend.borrow(shape, f"u{self._backend.real.itemsize}")
            self._velocities = self._backend.borrow(shape, self._backend.real)
            try:
                yield
            finally:
                del self._positions, self._velocities

    def _fixed_point(self, psi: Array, out: Array) -> Array:
        with self._team.timed("sort"):
            self._backend.fixed_point(self._lattice.particles(psi), out[:, : self._given])
        return out

    def _staged_positions(self, psi: Array) -> Array:
        """The state's positions and then the arrivals', which lie in Π's memory meanwhile."""
        staged = self._fixed_point(psi, self._velocities.view(self._positions.dtype))
        end = self._given + self._arrivals.count
        with self._team.timed("exchange"):
            self._arrivals.fetch(staged, staged[:, self._given : end])
        return staged[:, :end]

    def _take(self, values: Array, out: Array) -> None:
        """Put values (columns, the state's particles and the arrivals) into the copy's order."""
        for row, sorted_row in zip(values, out, strict=True):
            self._backend.take(row, self._origins, sorted_row[: self.count])

    def _return_positions(self, psi: Array) -> None:
        """Add the particles' moves to the state's Ψ. This overwrites the copy's Π."""
        before = self._fixed_point(psi, self._velocities.view(self._positions.dtype))
        now = self._backend.borrow((self._given,), before.dtype)
        for axis in range(3):
            self._send_home(self._positions[axis], now)
            flat = psi[axis].reshape(-1)
            tick = 1 / self._ticks_per_length
            self._backend.add_moves(flat, before[axis, : self._given], now, tick)

    def _share_out(self, psi: Array, coarse: int, fine: int) -> None:
        """Give each rank whole `fine` layers of the box, by the work in `coarse` ones."""
        team = self._team
        room = self._backend.borrow((3, self._given), f"u{psi.itemsize}")
        positions = self._fixed_point(psi, room)
        with team.timed("exchange"):
            counts = team.comm.sum(np.diff(by_layer(team, positions, coarse)[1]))
            edges = edges_by_pairs(team, counts, positions)
            self._edges = to_whole_layers(edges, fine)
        self._arrivals = self._guests_for(positions, Layers(fine, self._edges, margin=0))

    def _sort(self, staged: Array, fine: int) -> None:
        """Pick this rank's `fine` layers from the staged positions, in the order of columns."""
        with self._team.timed("sort"):
            own = Layers(fine, self._edges, margin=0).window(self._team.comm.rank)
            slots = slots_of(own, fine) // SORTED_LAYERS
            order, _ = self._backend.sort_by_cell(staged, slots, fine // SORTED_LAYERS + 1, 1)
            self.count = len(order)
            self._origins = order.copy()  # each particle's place among the state's and the arrivals
            self._take(staged, self._positions)

    def _put_close_last(self, close: float) -> None:
        """A trial kick, by a force that acts only within `close`, shows who has a neighbour."""
        self._velocities.fill(0)
        self.kick(PairLaw(close, softening=1.0, long_range=(0.0, 0.0, 0.0)), 1.0, only_close=False)
        with self._team.timed("sort"):
            x, y, z = self._velocities[:, : self.count]
            is_close = x != 0
            is_close |= y != 0
            is_close |= z != 0
            order, starts = self._backend.sort_by_cell(
                self._positions[:, : self.count],
                slots=np.zeros(1, np.int32),
                rows=1,
                depth=1,
                kinds=is_close.view(np.uint8),
            )
            self.first_close = int(starts[1])
            self._origins[...] = taken(self._team, [self._origins], order)[0]

    def _make_room(self, count: int) -> None:
        def enlarged(old: Array) -> Array:
            new = self._backend.xp.empty((3, count + self._spare), old.dtype)
            new[:, : self.count] = old[:, : self.count]
            return new

        if count > self._positions.shape[1]:
            self._positions = enlarged(self._positions)
            self._velocities = enlarged(self._velocities)

    def _guests_for(self, positions: Array, layers: Layers) -> Guests:
        mean = self._lattice.side**3 // self._team.comm.size
        return guests_for(self._team, positions, layers, mean)

    def _with_arrivals(self, values: Array) -> Array:
        """Values (columns, particles) of this rank's state, followed by those of the arrivals."""
        if self._team.comm.size == 1:
            return values
        with self._team.timed("exchange"):
            shape = (len(values), self._given + self._arrivals.count)
            both = self._backend.borrow(shape, values.dtype)
            both[:, : self._given] = values
            self._arrivals.fetch(values, both[:, self._given :])
        return both

    def _send_home(self, values: Array, out: Array) -> None:
        """Set `out`, which is flat and in the lattice's order, to the copy's `values`."""
        if self._team.comm.size == 1:
            self._backend.put(values[: self.count], self._origins, out)
            return
        both = self._backend.borrow((self._given + self._arrivals.count,), values.dtype)
        both.fill(0)  # for those that have left, whose values are added below
        self._backend.put(values[: self.count], self._origins, both)
        out[...] = both[: self._given]
        with self._team.timed("exchange"):
            self._arrivals.answer([both[self._given :]], [out])


def _bytes_each(real_bytes: int, threads: int) -> int:
    """For a particle's position and Π, its key and place in a sort, threads' lists, and cells."""
    sort = 8 if threads == 1 else 12
    return 6 * real_bytes + max(sort, 2 * real_bytes) + 1  # the way home takes two reals


def _layers_for(reach: float) -> int:
    """The most layers that are no thinner than a range in boxes. Sums over pairs need three."""
    return max(int(1 / reach), 3)
