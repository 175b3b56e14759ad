"""The short-range force of P³M: a direct sum over the pairs in neighbouring cells."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ..backend import Array, PairLaw
from ..parallel.balance import SharesByPairs
from ..parallel.domain import Domain
from ..parallel.lattice import Lattice
from ..parallel.sizes import Memory, Sizes

PAIR_RANGE = 3.2  # in split scales; the short-range force has fallen to 1.7% of Newton's there
CORE_PER_PLUMMER = 35 / 16  # the softened core's radius, for the same potential at its centre
TERMS = 6  # of the polynomial for the mesh's share


@dataclass(frozen=True)
class PairSum:
    """The direct sum of the short-range force, for the steps that have no shells."""

    lattice: Lattice
    scale: float  # of the split, in Mpc/h
    softening: float  # Plummer-equivalent, in Mpc/h
    shares: SharesByPairs = field(default_factory=SharesByPairs)

    def kick(
        self, psi: Array, pi: Array, factor: float, sites: Array = None, deeper: Array = None
    ) -> None:
        """Π += factor·A(Ψ) from the pairs, which stay on their device.

        `sites` and `deeper` choose a rung's particles, as `ShortRange.kick` describes.
        """
        with self.lattice.team.backend.sharing():
            self._kick(psi, pi, factor, sites, deeper)

    def _kick(self, psi: Array, pi: Array, factor: float, sites: Array, deeper: Array) -> None:
        lattice = self.lattice
        team = self.lattice.team
        backend = self.lattice.team.backend
        reach = PAIR_RANGE * self.scale
        particles = replace(lattice.particles(psi), sites=sites)
        core = CORE_PER_PLUMMER * self.softening / reach
        law = pair_law(reach / lattice.box_size, core)
        with team.timed("exchange"):
            side = max(int(1 / law.reach), 3)
            count = int(team.comm.sum(particles.count))
            shape = side, side, max(count // side**2, 1)  # a cell a particle, however few they are
            domain = Domain(
                team, [particles], psi.itemsize, shape, deeper=deeper, shares=self.shares
            )
        with team.timed("pairs"):
            accelerations = backend.borrow(domain.cells.positions.shape, backend.real)
            strength = strength_of_a_particle(lattice, reach)
            backend.pair_forces(domain.cells, law, factor * strength, accelerations)
        domain.add_back(accelerations, [component.reshape(-1) for component in pi])

    @staticmethod
    def memory(sizes: Sizes, scale: float, kinds: int) -> Memory:
        """The memory for positions before and after sorting, keys, order, cells and sums."""
        layers = max(int(sizes.box_size / (PAIR_RANGE * scale)), 1)
        listed, handled = Domain.population(sizes, layers, by_pairs=True)
        size = (3 * sizes.real + 4) * (listed + handled) + 4 * (2 * listed + handled)
        shape = (layers, layers, kinds * (sizes.side**3 // layers**2))
        return sizes.on_device(size) + Memory(items=Domain.items(sizes, shape))


def strength_of_a_particle(lattice: Lattice, distance: float) -> float:
    """The acceleration that one particle causes at a distance, both in Mpc/h."""
    return lattice.spacing**3 / (4 * np.pi * distance**2)


def pair_law(reach: float, core: float) -> PairLaw:
    """The force that the mesh leaves to pairs. `reach` is in boxes, and `core` in units of that."""
    return PairLaw(reach, core, _mesh_polynomial())


@cache
def _mesh_polynomial() -> tuple[float, ...]:
    """The mesh's share of 1/r³ as a polynomial in r², with r in units of the range.

    It meets 1/r³ at r = 1, so the force is continuous.
    """
    r2 = np.linspace(0, 1, 201)[1:-1]
    rest = (mesh_share(r2, 1 / PAIR_RANGE) - 1) / (r2 - 1)
    fit = np.polyfit(r2, rest, TERMS - 2, w=(1 - r2) * r2**0.5)
    return tuple(np.polyadd(np.polymul(fit, [1, -1]), [1]).tolist())


def mesh_share(r2: np.ndarray, scale: float) -> np.ndarray:
    """The mesh's part of 1/r³, which is the mass of a Gaussian blob within r, over r³."""
    from scipy.special import gammainc  # it is slow to load, and most runs do without

    return gammainc(1.5, r2 / (2 * scale**2)) / r2**1.5
