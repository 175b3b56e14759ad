"""The short-range force of Tree-PM: a Barnes-Hut walk, which runs on the CPU also in a GPU run."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..backend import Array
from ..parallel.domain import Domain
from ..parallel.lattice import Lattice
from ..parallel.sizes import Memory, Sizes
from .pairs import mesh_share

if TYPE_CHECKING:  # Numba is slow to load
    from ..backend.cpu.tree import Law

TREE_RANGE = 4.5  # in split scales; the short-range force has fallen to 1.5e-4 of Newton's there
SPLINE_PER_PLUMMER = 2.8
PARTICLE_BYTES = 230  # float64 positions and accelerations in several orders, keys and nodes


@dataclass(frozen=True)
class TreeWalk:
    """The short-range force from octrees of monopoles, one in each cell as wide as its range."""

    lattice: Lattice
    mesh_size: int
    split: float  # in mesh cells
    softening: float  # Plummer-equivalent, in Mpc/h
    opening_angle: float

    def kick(
        self, psi: Array, pi: Array, factor: float, sites: Array = None, deeper: Array = None
    ) -> None:
        """Π += factor·A(Ψ) from the tree.

        `sites` and `deeper` choose a rung's particles, as `ShortRange.kick` describes.
        """
        lattice = self.lattice
        backend = self.lattice.team.backend
        host = lattice.team.on_host()
        cells = int(self.mesh_size / (TREE_RANGE * self.split))
        with host.timed("tree"):
            sites, deeper = (None if a is None else backend.to_host(a) for a in (sites, deeper))
            particles = replace(lattice.particles(backend.to_host(psi)), sites=sites)
            domain = Domain(host, [particles], 8, (cells, 1, 1))
            is_deeper = None if deeper is None else domain.bring(deeper[None])[0] > 0
            accelerations = np.zeros((3, particles.count))
            domain.add_back(self._accelerations(domain, cells, is_deeper), accelerations)
            accelerations *= (
                factor * lattice.spacing**3 / (4 * np.pi * (lattice.box_size / cells) ** 2)
            )
            pi += backend.from_host(accelerations.reshape(pi.shape), backend.real)

    @staticmethod
    def memory(sizes: Sizes, mesh_size: int, split: float) -> Memory:
        """The memory of the tree, which is always on the host."""
        layers = max(int(mesh_size / TREE_RANGE / split), 1)
        listed, _ = Domain.population(sizes, layers)
        return Memory(PARTICLE_BYTES * listed, items=Domain.items(sizes, (layers, 1, 1)))

    def _accelerations(self, domain: Domain, cells: int, deeper: np.ndarray | None) -> np.ndarray:
        """The accelerations (3, count) in the domain's own layers, with lengths in top cells."""
        from ..backend.cpu.tree import plant, short_range

        points = np.multiply(domain.cells.positions.T, cells / 2.0**64, order="C")
        np.minimum(points, np.nextafter(cells, 0), out=points)
        kinds: list[Any] = [slice(None)] if deeper is None else [~deeper, deeper]
        forests = [plant(points[kind], cells) for kind in kinds]
        backend = domain.team.backend
        law = self._law(cells)
        accelerations = np.empty(points.shape[::-1])
        for kind, targets, sources in zip(kinds, forests, [forests, forests[:1]], strict=False):
            found = short_range(
                backend, targets, sources, layers=domain.cells.own, cells=cells, law=law
            )
            accelerations[:, kind] = found.T
        return accelerations

    def _law(self, cells: int) -> "Law":
        """The short-range force's law, with lengths in units of the `cells` top cells a side."""
        from ..backend.cpu.tree import TERMS, Law

        scale = self.split * cells / self.mesh_size
        fit = Chebyshev.interpolate(
            lambda x: mesh_share((x + 1) / 2 * (TREE_RANGE * scale) ** 2, scale), TERMS - 1
        )
        return Law(
            cutoff=TREE_RANGE * scale,
            softening=SPLINE_PER_PLUMMER * self.softening * cells / self.lattice.box_size,
            long_range=tuple(fit.convert(kind=Polynomial).coef[::-1].tolist()),
            opening_angle=self.opening_angle,
            largest_node=self.opening_angle * scale,
        )
