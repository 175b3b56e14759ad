"""The short-range force of P³M: a direct sum over the pairs in neighbouring cells."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..backend import Array, PairLaw
from ..parallel.domain import Domain, fixed_point
from ..parallel.lattice import Lattice
from ..parallel.sizes import Sizes
from .split import mesh_share

RANGE = 4.0  # in split scales; the short-range force has fallen to 1e-3 of Newton's there
CORE_PER_PLUMMER = 35 / 16  # the softened core's radius, for the same potential at its centre
TERMS = 7  # of the polynomial for the mesh's share


@dataclass(frozen=True)
class PairForce:
    lattice: Lattice
    scale: float  # of the split, in Mpc/h
    softening: float  # Plummer-equivalent, in Mpc/h

    def kick(self, psi: Array, pi: Array, factor: float) -> None:
        """Π += factor·A(Ψ). The particles stay on their device."""
        lattice, team, backend = self.lattice, self.lattice.team, self.lattice.team.backend
        reach = RANGE * self.scale
        core = CORE_PER_PLUMMER * self.softening / reach
        law = PairLaw(reach / lattice.box_size, core, _mesh_polynomial())
        with team.timed("pairs"):
            shape = (int(1 / law.reach),) * 3
            domain = Domain(team, fixed_point(team, lattice.cloud(psi), psi.itemsize), shape)
            pulls = backend.borrow(domain.cells.positions.shape, backend.real)
            strength = lattice.spacing**3 / (4 * np.pi * reach**2)
            backend.pair_forces(domain.cells, law, factor * strength, pulls)
            domain.add_back(pulls, [component.reshape(-1) for component in pi])

    @staticmethod
    def memory(sizes: Sizes, scale: float) -> float:
        """In bytes: positions as given, with the guests and sorted; keys, order and cells."""
        layers = int(sizes.box_size / (RANGE * scale))
        listed, guests = Domain.population(sizes, layers)
        with_guests = (sizes.particles + guests) * (sizes.ranks > 1)
        positions = 3 * sizes.real * (sizes.particles + with_guests + listed)
        return positions + 4 * (sizes.particles + 2 * guests + listed * (1 + layers**3 / sizes.side**3))


@cache
def _mesh_polynomial() -> tuple[float, ...]:
    """In r², with r in units of the range. It meets 1/r³ at r = 1, so the force is continuous."""
    r2 = np.linspace(0, 1, 201)[1:-1]
    rest = (mesh_share(r2, 1 / RANGE) - 1) / (r2 - 1)
    fit = np.polyfit(r2, rest, TERMS - 2, w=(1 - r2) * r2**0.5)
    return tuple(np.polyadd(np.polymul(fit, [1, -1]), [1]).tolist())
