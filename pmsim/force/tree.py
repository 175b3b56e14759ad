"""The short-range force of Tree-PM: a Barnes-Hut walk, which runs on the CPU also in a GPU run."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..backend import Array
from ..domain.domain import Domain
from ..mesh.sizes import Memory, Sizes
from ..parallel.lattice import Lattice
from .pairs import mesh_share, strength_of_a_particle

if TYPE_CHECKING:  # Numba is slow to load
    from ..backend.cpu.tree import Law

TREE_CUTOFF = 4.5  # in split scales; the short-range force has fallen to 1.5e-4 of Newton's there
SPLINE_PER_PLUMMER = 2.8
PARTICLE_BYTES = 230  # float64 positions and accelerations in several orders, keys and nodes


@dataclass
class TreeWalk:
    """The short-range force from octrees of monopoles, one in each cell as wide as its range.

    It moves Ψ and Π themselves, and has no inner force. `ShortRange` describes its methods.
    """

    lattice: Lattice
    psi: Array
    pi: Array
    mesh_size: int
    split: float  # in mesh cells
    softening: float  # Plummer-equivalent, in Mpc/h
    opening_angle: float
    has_inner_force: bool = False

    def in_use(self) -> AbstractContextManager[None]:
        return nullcontext()

    def look_ahead(self, interval: float) -> None:
        pass

    def drift(self, interval: float, close: bool) -> None:
        if not close:
            with self.lattice.team.timed("drift"):
                self.lattice.team.backend.drift(self.psi, self.pi, interval, damping=1.0)

    def damp(self, factor: float) -> None:
        with self.lattice.team.timed("drift"):
            self.pi *= factor

    def kick(self, weight: float, is_outer: bool = True) -> None:
        lattice = self.lattice
        backend = lattice.team.backend
        host = lattice.team.on_host()
        cells = int(self.mesh_size / (TREE_CUTOFF * self.split))
        with host.timed("tree"):
            particles = lattice.particles(backend.to_host(self.psi))
            domain = Domain(host, [particles], itemsize=8, shape=(cells, 1))
            accelerations = np.zeros((3, particles.count))
            domain.add_back(self._accelerations(domain, cells), accelerations)
            accelerations *= weight * strength_of_a_particle(lattice, lattice.box_size / cells)
            self.pi += backend.from_host(accelerations.reshape(self.pi.shape), backend.real)

    @staticmethod
    def memory(sizes: Sizes, mesh_size: int, split: float) -> Memory:
        """The memory of the tree, which is always on the host."""
        layers = max(int(mesh_size / TREE_CUTOFF / split), 1)
        listed, _ = Domain.population(sizes, layers)
        return Memory(PARTICLE_BYTES * listed, items=Domain.items(sizes, (layers, 1)))

    def _accelerations(self, domain: Domain, cells: int) -> np.ndarray:
        """The accelerations (3, count) in the domain's own layers, with lengths in top cells."""
        from ..backend.cpu.tree import plant, short_range

        points = np.multiply(domain.cells.positions.T, cells / 2.0**64, order="C")
        np.minimum(points, np.nextafter(cells, 0), out=points)
        forest = plant(points, cells)
        found = short_range(domain.team.backend, forest, domain.cells.own, cells, self._law(cells))
        return np.ascontiguousarray(found.T)

    def _law(self, cells: int) -> "Law":
        """The short-range force's law, with lengths in units of the `cells` top cells a side."""
        from ..backend.cpu.tree import TERMS, Law

        scale = self.split * cells / self.mesh_size
        fit = Chebyshev.interpolate(
            lambda x: mesh_share((x + 1) / 2 * (TREE_CUTOFF * scale) ** 2, scale), TERMS - 1
        )
        return Law(
            cutoff=TREE_CUTOFF * scale,
            softening=SPLINE_PER_PLUMMER * self.softening * cells / self.lattice.box_size,
            long_range=tuple(fit.convert(kind=Polynomial).coef[::-1].tolist()),
            opening_angle=self.opening_angle,
            largest_node=self.opening_angle * scale,
        )
