"""The Tree-PM force: a Gaussian split between the mesh and a tree."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import gammainc

from ..backend import Array
from ..backend.cpu import CpuBackend
from ..parallel.route import Route
from .pm import ParticleMesh
from .tree import TERMS, Law, short_range

RANGE = 4.5  # in split scales; the short-range force has fallen to 1.5e-4 of Newton's there
SPLINE_PER_PLUMMER = 2.8


class TreePM:
    """The mesh carries exp(−k²r²/2) of the force, where r is `split` cells.

    `softening` is Plummer-equivalent, in Mpc/h. The tree runs on the CPU, also in a GPU run.
    """

    def __init__(
        self, mesh: ParticleMesh, split: float, softening: float, opening_angle: float
    ) -> None:
        self.lattice, size = mesh.lattice, mesh.mesh_size
        self._mesh = replace(mesh, taper=lambda n: np.exp(-2 * (np.pi * n * split / size) ** 2))
        self._cells = int(size / (RANGE * split))
        self._unit = self.lattice.box_size / self._cells
        scale = split * self._cells / size
        self._law = Law(
            cutoff=RANGE * scale,
            softening=SPLINE_PER_PLUMMER * softening / self._unit,
            long_range=_long_range_polynomial(scale),
            opening_angle=opening_angle,
            largest_node=opening_angle * scale,
        )

    def kick(self, psi: Array, pi: Array, factor: float) -> None:
        """Π += factor·A(Ψ)."""
        lattice, backend = self.lattice, self.lattice.team.backend
        self._mesh.kick(psi, pi, factor)
        with lattice.team.timed("tree"):
            positions = lattice.sites(slice(None)) + np.moveaxis(backend.to_host(psi), 0, -1)
            positions = positions.reshape(-1, 3) / self._unit % self._cells
            pulls = self._pulls(np.minimum(positions, np.nextafter(self._cells, 0), out=positions))
            pulls *= factor * lattice.spacing**3 / (4 * np.pi * self._unit**2)
            pi += backend.from_host(pulls.T.reshape(lattice.shape), backend.real)

    def _pulls(self, positions: np.ndarray) -> np.ndarray:
        """Ranks share out the planes of top cells, and get the planes next to theirs as ghosts."""
        team = self.lattice.team
        owners, plane = team.slabs(self._cells).owners, positions[:, 0].astype(np.int32)
        home, left, right = (owners[(plane + step) % self._cells] for step in (0, -1, 1))
        to_left, to_right = left != home, (right != home) & (right != left)
        with team.timed("exchange"):
            route = Route(team.comm, home)
            own = route.send(positions)
            ghosts = [
                Route(team.comm, ranks[needed]).send(positions[needed])
                for ranks, needed in ((left, to_left), (right, to_right))
            ]
        count, everything = len(own), np.concatenate([own, *ghosts])
        del own, ghosts
        wanted, host = (
            np.arange(len(everything)) < count,
            CpuBackend("double", team.backend.threads),
        )
        pulls = short_range(host, everything, wanted, self._cells, self._law)
        with team.timed("exchange"):
            return route.answer(pulls[:count])


def _long_range_polynomial(scale: float) -> tuple[float, ...]:
    """The mesh's force is that of a Gaussian cloud: the mass within r, over r³."""

    def per_distance(variable: np.ndarray) -> np.ndarray:
        r2 = (variable + 1) / 2 * (RANGE * scale) ** 2
        return gammainc(1.5, r2 / (2 * scale**2)) / r2**1.5

    fit = Chebyshev.interpolate(per_distance, TERMS - 1).convert(kind=Polynomial)
    return tuple(fit.coef[::-1].tolist())
