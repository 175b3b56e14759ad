"""The short-range force of Tree-PM: a Barnes-Hut walk, which runs on the CPU also in a GPU run."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..backend import Array
from ..parallel.domain import Domain
from ..parallel.lattice import Lattice
from ..parallel.sizes import Sizes
from .pairs import mesh_share

TREE_RANGE = 4.5  # in split scales; the short-range force has fallen to 1.5e-4 of Newton's there
SPLINE_PER_PLUMMER = 2.8
PARTICLE_BYTES = 230  # float64 positions and accelerations in several orders, keys and nodes


@dataclass(frozen=True)
class TreeWalk:
    lattice: Lattice
    mesh_size: int
    split: float  # in mesh cells
    softening: float  # Plummer-equivalent, in Mpc/h
    opening_angle: float

    def kick(self, psi: Array, pi: Array, factor: float) -> None:
        """Π += factor·A(Ψ)."""
        lattice, backend, host = (
            self.lattice,
            self.lattice.team.backend,
            self.lattice.team.on_host(),
        )
        cells = int(self.mesh_size / (TREE_RANGE * self.split))
        with host.timed("tree"):
            domain = Domain(host, [lattice.particles(backend.to_host(psi))], 8, (cells, 1, 1))
            accelerations = np.zeros((3, psi.size // 3))
            domain.add_back(self._accelerations(domain, cells), accelerations)
            accelerations *= (
                factor * lattice.spacing**3 / (4 * np.pi * (lattice.box_size / cells) ** 2)
            )
            pi += backend.from_host(accelerations.reshape(lattice.shape), backend.real)

    @staticmethod
    def memory(sizes: Sizes, mesh_size: int, split: float) -> float:
        """In bytes of the host."""
        return (
            PARTICLE_BYTES
            * Domain.population(sizes, max(int(mesh_size / TREE_RANGE / split), 1))[0]
        )

    def _accelerations(self, domain: Domain, cells: int) -> np.ndarray:
        """On the particles of the domain's own layers, (3, count), with lengths in top cells."""
        from ..backend.cpu.tree import TERMS, Law, short_range

        scale = self.split * cells / self.mesh_size
        fit = Chebyshev.interpolate(
            lambda x: mesh_share((x + 1) / 2 * (TREE_RANGE * scale) ** 2, scale), TERMS - 1
        )
        law = Law(
            cutoff=TREE_RANGE * scale,
            softening=SPLINE_PER_PLUMMER * self.softening * cells / self.lattice.box_size,
            long_range=tuple(fit.convert(kind=Polynomial).coef[::-1].tolist()),
            opening_angle=self.opening_angle,
            largest_node=self.opening_angle * scale,
        )
        points = np.multiply(domain.cells.positions.T, cells / 2.0**64, order="C")
        np.minimum(points, np.nextafter(cells, 0), out=points)
        first, last = domain.cells.own
        wanted = (points[:, 0] >= first) & (points[:, 0] < last)
        return short_range(domain.team.backend, points, wanted, cells, law).T.copy()
