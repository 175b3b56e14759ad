"""Goes through a mesh a few planes at a time, with the particles that lie in them.

So a task that needs many values on each node does not need as many whole meshes. The assignment
is CIC. Each rank takes the planes of its own slab, and other ranks send it their particles there.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..backend import Array, ParticleSet
from ..mesh.exchange import UNSHIFTED
from ..mesh.mesh import Mesh
from ..mesh.sizes import Memory, Sizes
from ..mesh.windows import spline_window
from ..parallel.lattice import Lattice
from ..parallel.slabs import Slabs, clip, length
from ..parallel.team import Team
from .domain import require_countable
from .ghost_particles import ghost_particles_for
from .layers import Layers, slots_of

PARTS = 16  # of a rank's slab
FEWEST_PLANES = 6  # of a part, since the particles of two more planes are deposited for each
ROW_CELLS = 8  # the particles of a plane are sorted in y to within so many cells, for the cache


class MeshPart:
    """Some planes of cells, with one more on either side, and the particles in all of those.

    The first `count` particles are the part's own. The others only complete its outer nodes.
    """

    def __init__(self, team: Team, size: int, planes: int, positions: Array, count: int) -> None:
        """`positions` (3, particles) are in float64 cells, from the plane below the part."""
        self.count = count
        self.backend = team.backend
        self._team = team
        self._size = size
        self.planes = planes
        self.positions = positions
        self._window = spline_window("cic")
        self._all = ParticleSet.of_points(positions, size).in_cells(size, UNSHIFTED)
        self._own = replace(self._all, offsets=[row[:count] for row in positions])

    def deposit(self, weights: Array = None) -> Mesh:
        """The sum of the particles' weights on each node. By default each weight is 1."""
        mesh = Mesh(self._team, self._size, ghosts=1, slabs=Slabs(self.planes + 2, ranks=1))
        mesh.clear()
        particles = replace(self._all, weights=weights)
        self.backend.deposit(particles, self._window, mesh.flat, mesh.slab)
        mesh.join_sides()
        return mesh

    def update(self, meshes: Sequence[Mesh], rule: Callable[..., Sequence[Array]]) -> None:
        """Replace the values on each node that is read by those which `rule` makes of them."""
        stride = meshes[0].slab.x_stride
        nodes = [mesh.flat[2 * stride : (self.planes + 3) * stride] for mesh in meshes]
        step = self.backend.cached_values

        def update(share: slice) -> None:
            for start in range(share.start, share.stop, step):
                blocks = [values[clip(start, step, share.stop)] for values in nodes]
                for block, new in zip(blocks, rule(*blocks), strict=False):
                    block[...] = new

        self.backend.for_parts(update, len(nodes[0]))

    def gather(self, mesh: Mesh) -> Array:
        """The mesh's value at each of the part's own particles."""
        values = self.backend.xp.zeros(self.count, self.backend.real)
        self.backend.gather(
            self._own, self._window, mesh.flat, mesh.slab, reach=0, factor=1.0, out=[values]
        )
        return values

    def gather_gradient(self, mesh: Mesh, weights: Array, out: Sequence[Array]) -> None:
        """Add weight·∇(the mesh), per cell, to the three arrays `out` of the own particles."""
        probes = replace(self._own, weights=weights)
        self.backend.gather_gradient(probes, self._window, mesh.flat, mesh.slab, 1.0, out)


Work = Callable[[MeshPart, Array], Sequence[Array]]
"""Takes a part and its particles' values (columns, particles), and gives its own ones' results."""


def for_mesh_parts(
    lattice: Lattice,
    psi: Array,
    size: int,
    work: Work,
    values: Sequence[Array],
    totals: Sequence[Array],
) -> None:
    """Do the work on every part of a size³ mesh, and add its results to the `totals`.

    Each of the `values` and `totals` is a flat array, with an item for each of this rank's sites.
    """
    team = lattice.team
    backend = team.backend
    slabs = team.slabs(size)
    starts = np.array([slabs.of(rank).start for rank in range(team.comm.size)] + [size])
    layers = Layers(size, -(-(starts << 32) // size))
    positions = backend.borrow((3, psi[0].size), f"u{psi.itemsize}")
    backend.fixed_point(lattice.particles(psi), positions)
    ghosts = ghost_particles_for(team, positions, layers, mean=lattice.side**3 // team.comm.size)
    require_countable(team, max(positions.shape[1], ghosts.count))
    sets = [_Particles(team, layers, positions, values, totals)]
    if team.comm.size > 1:
        their_positions = backend.borrow((3, ghosts.count), positions.dtype)
        their_values = backend.borrow((len(values), ghosts.count), backend.real)
        their_totals = backend.xp.zeros((len(totals), ghosts.count), backend.real)
        ghosts.fetch(positions, their_positions)
        ghosts.fetch(values, their_values)
        sets.append(_Particles(team, layers, their_positions, their_values, their_totals))
    step = _planes_in_a_part(slabs.thickest, size)
    for start in range(slabs.start, slabs.local.stop, step):
        _work_on(team, size, clip(start, step, slabs.local.stop), sets, work)
    if team.comm.size > 1:
        ghosts.answer(their_totals, totals)


def memory_of_parts(sizes: Sizes, size: int, meshes: int, columns: int) -> Memory:
    """The memory for work with so many meshes, and so many values and results of a particle."""
    planes = _planes_in_a_part(-(-size // sizes.ranks), size) + 4
    ghosts = 0.0 if sizes.ranks == 1 else sizes.exported_share * sizes.particles + sizes.side**2
    in_a_part = 1.5 * sizes.side**3 * planes / size
    return sizes.on_device(
        (3 * sizes.real + 8) * (sizes.particles + ghosts)
        + columns * sizes.real * ghosts
        + (40 + 2 * columns * sizes.real) * in_a_part
        + meshes * planes * (size + 4) ** 2 * sizes.real * 9 / 8
    )


def _planes_in_a_part(slab: int, size: int) -> int:
    """With its two ghost planes, a part must not reach around the box."""
    return min(max(slab // PARTS, FEWEST_PLANES), slab, size - 2)


class _Particles:
    """This rank's own particles, or its ghosts, with their order by plane of the mesh."""

    def __init__(
        self, team: Team, layers: Layers, positions: Array, values: Array, totals: Array
    ) -> None:
        self.positions = positions
        self.values = values
        self.totals = totals
        rows = max(layers.count // ROW_CELLS, 1)
        self._slots = slots_of(layers.window(team.comm.rank), layers.count)
        self._order, starts = team.backend.sort_by_cell(positions, self._slots, rows, depth=1)
        self._starts = team.backend.to_host(starts[::rows].copy()).tolist()

    def within(self, first: int, count: int) -> Array:
        """The indices of the particles in one plane, or in several of the rank's own."""
        slot = self._slots[first % len(self._slots)]
        return self._order[self._starts[slot] : self._starts[slot + count]]


def _work_on(team: Team, size: int, planes: slice, sets: list[_Particles], work: Work) -> None:
    backend = team.backend
    own = [(each, each.within(planes.start, length(planes))) for each in sets]
    beside = [(each, each.within(x, 1)) for x in (planes.start - 1, planes.stop) for each in sets]
    ends = np.cumsum([len(index) for _, index in own + beside]).tolist()
    count = ends[len(own) - 1]
    if not count:
        return
    fixed = backend.borrow((3, ends[-1]), sets[0].positions.dtype)
    values = backend.borrow((len(sets[0].values), ends[-1]), backend.real)
    for (each, index), end in zip(own + beside, ends, strict=True):
        for source, target in zip([*each.positions, *each.values], [*fixed, *values], strict=True):
            backend.take(source, index, target[end - len(index) : end])
    positions = fixed * (size / 256.0**fixed.itemsize)
    positions[0] -= planes.start - 1
    results = work(MeshPart(team, size, length(planes), positions, count), values)
    for (each, index), end in zip(own, ends, strict=False):
        for total, result in zip(each.totals, results, strict=True):
            backend.add_at(total, index, result[end - len(index) : end])
