"""A copy of the particles for one step, sorted by place and on the ranks that own those places.

It is made once, and then takes many drifts and kicks by pairs. For each kick, only the particles
near or beyond the edges of a rank's span travel. The state itself stays with the lattice.
"""

import numpy as np

from ..backend import Array, PairLaw
from .balance import edges_by_pairs, most_particles
from .domain import require_countable
from .guests import Guests, by_layer, taken
from .lattice import Lattice
from .layers import WHOLE_BOX, Layers, slots_of, to_whole_layers
from .sizes import Memory, Sizes

SPARE_PLANES = 6  # of the lattice: the room for guests, which grows if they need more


class WorkingCopy:
    """Fixed-point positions and Π, each (3, count and some room for guests).

    The particles from `first_close` on had a close neighbour when the copy was made. They come
    last, so that they and the guests are one run of memory.
    """

    def __init__(self, lattice: Lattice, psi: Array, pi: Array, reach: float, close: float) -> None:
        """Pairs within `reach` cost work, and those within `close` are close. Both are in boxes."""
        self._lattice = lattice
        self._team = lattice.team
        self._backend = lattice.team.backend
        self._given = psi[0].size
        self._spare = SPARE_PLANES * lattice.side**2 if self._team.comm.size > 1 else 0
        self._ticks_per_length = 256.0**psi.itemsize / lattice.box_size
        self._edges = WHOLE_BOX
        self._arrivals = Guests(self._team)  # the particles that came here from other ranks' states
        self.first_close = 0

        with self._backend.sharing():
            self._take_positions(psi, _layers_for(reach), _layers_for(close))
        self._velocities = self._backend.xp.zeros(self._positions.shape, self._backend.real)
        self._put_close_last(close)
        self._velocities.fill(0)
        self.add_velocities(pi)
        self.close_on_all_ranks = int(self._team.comm.sum(self.count - self.first_close))

    @staticmethod
    def memory(sizes: Sizes) -> Memory:
        """Positions, Π and the way home. All else is cut from the mesh while that is idle."""
        count: float = sizes.particles
        if sizes.ranks > 1:
            count = min(most_particles(count), sizes.side**3) + SPARE_PLANES * sizes.side**2
        items = sizes.side**3 / sizes.ranks * (1 + sizes.strays)
        return sizes.on_device((6 * sizes.real + 4) * count) + Memory(items=items)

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
        layers = Layers(side, to_whole_layers(self._edges, side))
        with self._backend.sharing():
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
                own = (int(layers.own[0, rank]), int(layers.own[1, rank]))
                self._backend.kick_pairs(positions, velocities, slots, own, law, factor)
            with self._team.timed("exchange"):
                guests.answer(self._velocities[:, self.count : end], velocities)

    def add_velocities(self, pi: Array) -> None:
        """Add a vector field on the lattice to the copy's Π."""
        for component, velocities in zip(pi, self._velocities, strict=True):
            with self._backend.sharing(), self._team.timed("sort"):
                values = self._with_arrivals(component.reshape(1, -1))
                velocities[: self.count] += taken(self._team, values, self._origins)[0]
                del values

    def return_positions(self, psi: Array) -> None:
        """Bring the state's Ψ to where the copy's particles are now."""
        with self._backend.sharing(), self._team.timed("sort"):
            before = self._fixed_point(psi)
            now = self._backend.borrow((self._given,), before.dtype)
            for axis in range(3):
                self._send_home(self._positions[axis], now)
                flat = psi[axis].reshape(-1)
                self._backend.add_moves(flat, before[axis], now, 1 / self._ticks_per_length)

    def return_velocities(self, pi: Array) -> None:
        """Set the state's Π to the copy's."""
        with self._backend.sharing(), self._team.timed("sort"):
            for component, velocities in zip(pi, self._velocities, strict=True):
                self._send_home(velocities, component.reshape(-1))

    def _fixed_point(self, psi: Array) -> Array:
        positions = self._backend.borrow((3, self._given), f"u{psi.itemsize}")
        self._backend.fixed_point(self._lattice.particles(psi), positions)
        return positions

    def _take_positions(self, psi: Array, coarse: int, fine: int) -> None:
        """Share out the box by the work in `coarse` layers, and sort our part in `fine` columns."""
        team = self._team
        with team.timed("sort"):
            positions = self._fixed_point(psi)
        if team.comm.size > 1:
            with team.timed("exchange"):
                counts = team.comm.sum(np.diff(by_layer(team, positions, coarse)[1]))
                self._edges = to_whole_layers(edges_by_pairs(team, counts, positions, None), fine)
            self._arrivals = self._guests_for(positions, Layers(fine, self._edges, margin=0))
            positions = self._with_arrivals(positions)
        require_countable(team, positions.shape[1] + self._spare)
        with team.timed("sort"):
            own = Layers(fine, self._edges, margin=0).window(team.comm.rank)
            order, _ = self._backend.sort_by_cell(positions, slots_of(own, fine), fine, 1)
            self.count = len(order)
            self._origins = order.copy()  # each particle's place among the state's and the arrivals
            shape = (3, self.count + self._spare)
            self._positions = self._backend.xp.empty(shape, positions.dtype)
            for row, out in zip(positions, self._positions, strict=True):
                self._backend.take(row, order, out[: self.count])

    def _put_close_last(self, close: float) -> None:
        """A trial kick, by a force that acts only within `close`, shows who has a neighbour."""
        self.kick(PairLaw(close, softening=1.0, long_range=(0.0, 0.0, 0.0)), 1.0, only_close=False)
        xp = self._backend.xp
        with self._backend.sharing(), self._team.timed("sort"):
            x, y, z = self._velocities[:, : self.count]
            is_close = (x != 0) | (y != 0) | (z != 0)
            alone = xp.flatnonzero(~is_close).astype(np.int32)
            order = xp.concatenate([alone, xp.flatnonzero(is_close).astype(np.int32)])
            self.first_close = len(alone)
            for row in (*self._positions, self._origins):
                row[: self.count] = taken(self._team, [row], order)[0]

    def _make_room(self, count: int) -> None:
        def enlarged(old: Array) -> Array:
            new = self._backend.xp.empty((3, count + self._spare), old.dtype)
            new[:, : self.count] = old[:, : self.count]
            return new

        if count > self._positions.shape[1]:
            self._positions = enlarged(self._positions)
            self._velocities = enlarged(self._velocities)

    def _guests_for(self, positions: Array, layers: Layers) -> Guests:
        """Plan the messages. One look at x rules out all the particles in this rank's interior."""
        team = self._team
        guests = Guests(team)
        if team.comm.size == 1:
            return guests
        with team.timed("exchange"):
            outside = self._backend.outside(positions[0], *layers.interior(team.comm.rank))
            order, starts = by_layer(team, taken(team, positions, outside), layers.count)
            mean = self._lattice.side**3 // team.comm.size
            guests.invite(layers, taken(team, [outside], order)[0], starts, mean)
        return guests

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


def _layers_for(reach: float) -> int:
    """The most layers that are no thinner than a range in boxes. Sums over pairs need three."""
    return max(int(1 / reach), 3)
