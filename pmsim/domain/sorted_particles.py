"""A copy of the particles for one step, sorted by position and on the ranks that own their cells.

The particles are sorted once along a Hilbert curve, into clusters of four. That order serves all
the step's drifts and pair kicks. The state itself stays in the order of the lattice.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from ..backend import Array, Clusters, PairLaw
from ..backend.base import ClosePairs
from ..backend.operands import FULL, GROUP, SLOTS
from ..mesh.sizes import Memory, Sizes
from ..parallel.lattice import Lattice
from .balance import edges_by_pairs, most_particles
from .domain import require_countable
from .ghost_clusters import GhostClusters
from .ghost_particles import GhostParticles, ghost_particles_for
from .layers import WHOLE_BOX, Layers, to_whole_layers

SPARE_PLANES = 6  # of the lattice: the room for ghosts, which grows if they need more
CUBE = 32  # spacings: each cube of about this width has a curve of its own
SLICES = 128  # of a cube along x. The ranks' edges lie between two


class SortedParticles:
    """The particles' fixed-point positions and Π, in clusters.

    The clusters exist only while the copy is `in_use`, and take the memory of the idle mesh.
    """

    def __init__(self, lattice: Lattice, psi: Array, cutoff: float) -> None:
        """Share out the box among the ranks. Pairs within `cutoff`, in boxes, count as work."""
        self._lattice = lattice
        self._team = lattice.team
        self._backend = lattice.team.backend
        self._given = psi[0].size
        self._spare = SPARE_PLANES * lattice.side**2 if self._team.comm.size > 1 else 0
        self._ticks_per_length = 256.0**psi.itemsize / lattice.box_size
        self._cubes = max(round(lattice.side / CUBE), 1)  # on each side of the box
        self._edges = WHOLE_BOX
        self._imports = GhostParticles(self._team)  # those that came from other ranks' states
        self._slots: Array = None  # of the state's particles, or −1, and then of the imports
        self._count = 0  # of the particles with a slot
        self._own = 0  # the number of their clusters
        self._taken: Array = None  # this and the next two are as in `Clusters`, with room to spare
        self._positions: Array = None
        self._velocities: Array = None
        self._close: tuple[ClosePairs, GhostClusters] | None = None
        if self._team.comm.size > 1:
            with self._sharing():
                self._share_out(psi, layers=max(int(1 / cutoff), 3))
        require_countable(self._team, self._room * SLOTS)

    @staticmethod
    def memory(sizes: Sizes, has_lists: bool) -> tuple[Memory, Memory]:
        """What the copy needs beside the mesh, and what it needs in the mesh's place."""
        count = min(most_particles(sizes.particles), sizes.side**3)
        room = count
        if sizes.ranks > 1:
            room += sizes.exported_share * sizes.particles + SPARE_PLANES * sizes.side**2
        order = sizes.on_device(4.5 * count)
        # The clusters are copied if the lists of close pairs or the ghosts outgrow their room.
        extra = 6 * sizes.real * room if has_lists or sizes.ranks > 1 else 0.0
        if has_lists:
            listed = _room_for_lists(sizes.particles, sizes.box_size / sizes.side)
            if sizes.device == "gpu":  # which copies the tree of boxes too
                extra = _bytes_each(sizes.real) * room
            extra = max(listed, extra) + 2 * room
        items = sizes.side**3 / sizes.ranks * (1 + sizes.exported_share)
        kept = order + sizes.on_device(extra) + Memory(items=items)
        return kept, sizes.on_device(_bytes_each(sizes.real) * room)

    @contextmanager
    def in_use(self, psi: Array, pi: Array) -> Iterator[None]:
        """Copy the state's Ψ and Π, and afterwards bring them to where the copy has got."""
        with self._sharing():
            try:
                with self._team.timed("sort"):
                    self._load(psi, pi)
                yield
                with self._team.timed("sort"):
                    self._unload(psi, pi)
            finally:
                self._close = None
                self._positions = None
                self._velocities = None

    def find_close_pairs(self, radius: float, interval: float) -> int:
        """List the pairs that come within `radius` boxes in a drift by interval·Π.

        Returns the number of cluster pairs on all ranks.
        """
        ahead = interval / self._lattice.box_size
        ghosts = self._fetch_ghosts(radius, ahead)
        with self._team.timed("close pairs"):
            room = _room_for_lists(self._given, self._lattice.spacing)
            pairs = self._backend.close_pairs(self._clusters(ghosts.clusters), radius, ahead, room)
        with self._team.timed("exchange"):
            ghosts.keep_only(pairs.is_close)
            self._close = pairs, ghosts
            return int(self._team.comm.sum(pairs.cluster_pairs))

    def drift(self, interval: float, close: bool) -> None:
        """Ψ += interval·Π, either for the clusters that hold a close pair or for the others."""
        ticks = interval * self._ticks_per_length
        with self._team.timed("drift"):
            if ticks and self._close:
                self._close[0].drift(self._clusters(), ticks, close)
            elif ticks and not close:
                self._backend.drift_clusters(self._clusters(), ticks)

    def damp(self, factor: float) -> None:
        def multiply(part: slice) -> None:
            self._velocities[part] *= factor

        with self._team.timed("drift"):
            self._backend.for_parts(multiply, self._own)

    def kick(self, law: PairLaw, factor: float) -> None:
        """Π += factor·Σ (x′ − x)·strength, with the separations in units of the law's cutoff."""
        ghosts = self._fetch_ghosts(law.cutoff, ahead=0.0)
        with self._team.timed("pairs"):
            self._backend.kick_pairs(self._clusters(ghosts.clusters), law, factor)

    def kick_close_pairs(self, law: PairLaw, factor: float) -> None:
        """Do as `kick`, for the pairs that `find_close_pairs` has listed."""
        assert self._close
        pairs, ghosts = self._close
        with self._team.timed("exchange"):
            ghosts.fetch(self._positions)
        with self._team.timed("close pairs"):
            pairs.kick(self._clusters(ghosts.clusters), law, factor)

    @property
    def _room(self) -> int:
        """In clusters: for the state's particles, the imports, and the usual number of ghosts."""
        return (self._given + self._imports.count + self._spare) // SLOTS + GROUP + 1

    def _clusters(self, ghosts: int = 0) -> Clusters:
        end = self._own + ghosts
        return Clusters(self._positions[:end], self._velocities[:end], self._taken[:end], self._own)

    def _sharing(self) -> AbstractContextManager[None]:
        """Cut all work arrays from the mesh's memory, as any others would stay idle beside it."""
        each = _bytes_each(self._backend.real.itemsize)
        return self._backend.sharing(least_bytes=each * SLOTS * self._room)

    def _share_out(self, psi: Array, layers: int) -> None:
        """Give each rank whole slices of the box, by the work in so many layers."""
        team = self._team
        positions = self._backend.borrow((3, self._given), f"u{psi.itemsize}")
        with team.timed("sort"):
            self._backend.fixed_point(self._lattice.particles(psi), positions)
        with team.timed("exchange"):
            edges = edges_by_pairs(team, layers, positions)
            self._edges = to_whole_layers(edges, SLICES * self._cubes)
        mean = self._lattice.side**3 // team.comm.size
        self._imports = ghost_particles_for(team, positions, self._slices, mean)

    @property
    def _slices(self) -> Layers:
        return Layers(SLICES * self._cubes, self._edges, ghost_layers=0)

    def _load(self, psi: Array, pi: Array) -> None:
        """Pack the state's particles and the imports. The first time, this finds their order."""
        backend = self._backend
        self._velocities = backend.borrow((self._room, 3, SLOTS), backend.real)
        staged = self._staging()
        backend.fixed_point(self._lattice.particles(psi), staged[:, : self._given])
        with self._team.timed("exchange"):
            self._imports.fetch(staged, staged[:, self._given :])
        if self._slots is None:
            self._sort(staged)
        self._positions = backend.borrow(self._velocities.shape, staged.dtype)
        backend.pack_clusters(staged, self._slots, self._positions)

        imported = backend.borrow((3, self._imports.count), backend.real)
        with self._team.timed("exchange"):
            self._imports.fetch(pi.reshape(3, -1), imported)
        backend.pack_clusters(pi.reshape(3, -1), self._slots[: self._given], self._velocities)
        backend.pack_clusters(imported, self._slots[self._given :], self._velocities)
        for values in (self._positions, self._velocities):
            fill_empty_slots(values[: self._own], self._count)

    def _unload(self, psi: Array, pi: Array) -> None:
        """Set the state's Π and Ψ to those of the copy, which this spoils."""
        self._close = None
        imported = self._backend.borrow((3, self._imports.count), pi.dtype)
        self._send_back(self._velocities, pi.reshape(3, -1), imported)
        staged = self._staging()
        self._send_back(self._positions, staged[:, : self._given], staged[:, self._given :])
        self._backend.move_to(self._lattice.particles(psi), staged[:, : self._given])

    def _send_back(self, values: Array, ours: Array, imported: Array) -> None:
        self._backend.unpack_clusters(values, self._slots[: self._given], ours)
        self._backend.unpack_clusters(values, self._slots[self._given :], imported)
        with self._team.timed("exchange"):
            self._imports.send_back(imported, ours)

    def _staging(self) -> Array:
        """Room for the positions of the state's particles and the imports, in Π's memory."""
        count = self._given + self._imports.count
        flat = self._velocities.reshape(-1)[: 3 * count]
        return flat.view(f"u{flat.itemsize}").reshape(3, count)

    def _sort(self, staged: Array) -> None:
        """Pick the particles of this rank's slices, in the order of the curve."""
        first, last = self._slices.owned_by(self._team.comm.rank)
        layer_slots = np.full(self._slices.count, -1, np.int32)
        layer_slots[first:last] = np.arange(first, last) // SLICES - first // SLICES
        self._slots, self._count = self._backend.slots_along_curve(staged, layer_slots, self._cubes)
        self._own = GROUP * -(-self._count // (GROUP * SLOTS))
        self._taken = self._backend.xp.zeros(self._room, np.uint8)
        mark_taken(self._taken[: self._own], self._count)

    def _fetch_ghosts(self, cutoff: float, ahead: float) -> GhostClusters:
        """Fetch the ghosts for the pairs that come within the cutoff in a drift by `ahead`·Π."""
        with self._team.timed("exchange"):
            ghosts = GhostClusters(self._team, self._clusters(), self._edges, cutoff, ahead)
            self._make_room(self._own + ghosts.clusters)
            clusters = self._clusters(ghosts.clusters)
            mark_taken(clusters.taken[self._own :], ghosts.count)
            for values in (
                [clusters.positions, clusters.velocities] if ahead else [clusters.positions]
            ):
                ghosts.fetch(values)
                fill_empty_slots(values[self._own :], ghosts.count)
        return ghosts

    def _make_room(self, clusters: int) -> None:
        def enlarged(old: Array) -> Array:
            if clusters <= len(old):
                return old
            new = self._backend.borrow((clusters + self._spare // SLOTS, *old.shape[1:]), old.dtype)
            new[: self._own] = old[: self._own]
            return new

        self._positions = enlarged(self._positions)
        self._velocities = enlarged(self._velocities)
        if clusters > len(self._taken):  # it outlasts the others, so it is not borrowed
            more = self._backend.xp.zeros(clusters - len(self._taken), np.uint8)
            self._taken = self._backend.xp.concatenate([self._taken, more])


def mark_taken(taken: Array, count: int) -> None:
    """Note that the first `count` slots of some clusters are taken, and the others are not."""
    full, rest = divmod(count, SLOTS)
    taken[:full] = FULL
    taken[full:] = 0
    taken[full : full + 1] = (1 << rest) - 1


def fill_empty_slots(values: Array, count: int) -> None:
    """Copy the last of `count` particles into the empty slots, so that the boxes stay small."""
    if count:
        cluster, slot = divmod(count - 1, SLOTS)
        last = values[cluster, :, slot, None].copy()
        values[cluster, :, slot:] = last
        values[cluster + 1 :] = last


def _room_for_lists(particles: int, spacing: float) -> float:
    """In bytes, for the close pairs of a rank with so many particles, `spacing` Mpc/h apart.

    That is about twice what they usually need at z = 0. A finer lattice puts more into each halo.
    """
    return max(particles * min(max(60 / spacing, 24), 120), 1 << 24)


def _bytes_each(real_bytes: int) -> int:
    """For a particle's position and Π, and its share of the tree of boxes."""
    return 6 * real_bytes + 7
