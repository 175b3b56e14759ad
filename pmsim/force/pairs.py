"""The short-range force of P³M: a direct sum over pairs, split for multiple time stepping.

Let F(h) be the pair force that is softened within a radius h. The outer force is F(inner cutoff).
The inner force is F(core) − F(inner cutoff), which vanishes beyond the inner cutoff. Together they
give F(core).
"""

from contextlib import AbstractContextManager
from functools import cache

import numpy as np

from ..backend import Array, PairLaw
from ..domain.sorted_particles import SortedParticles
from ..parallel.lattice import Lattice

PAIR_CUTOFF = 3.2  # in split scales; the short-range force has fallen to 1.7% of Newton's there
CORE_PER_PLUMMER = 35 / 16  # the softened core's radius, for the same potential at its centre
TERMS = 6  # of the polynomial for the mesh's share


class Pairs:
    """The direct sum, on a sorted copy of Ψ and Π. `ShortRange` describes its methods.

    `cutoff` is that of the whole pair force. An `inner_cutoff` that is no wider than the `core`
    leaves no inner force. All three are in Mpc/h.
    """

    def __init__(
        self,
        lattice: Lattice,
        psi: Array,
        pi: Array,
        cutoff: float,
        core: float,
        inner_cutoff: float = 0.0,
    ) -> None:
        self._lattice = lattice
        self._state = psi, pi
        self._cutoff = cutoff
        self._core = core
        self._inner_cutoff = inner_cutoff
        self._copy = SortedParticles(lattice, psi, cutoff / lattice.box_size)
        self.has_inner_force = inner_cutoff > core
        self.cluster_pairs = 0.0  # of close pairs for each particle, when last they were found

    def in_use(self) -> AbstractContextManager[None]:
        return self._copy.in_use(*self._state)

    def look_ahead(self, interval: float) -> None:
        radius = self._inner_cutoff / self._lattice.box_size
        self.cluster_pairs = self._copy.find_close_pairs(radius, interval) / self._lattice.side**3

    def drift(self, interval: float, close: bool) -> None:
        self._copy.drift(interval, close)

    def damp(self, factor: float) -> None:
        self._copy.damp(factor)

    def kick(self, weight: float, is_outer: bool = True) -> None:
        cutoff = self._cutoff if is_outer else self._inner_cutoff
        in_boxes = cutoff / self._lattice.box_size
        if is_outer:
            law = outer_law(in_boxes, softening=max(self._inner_cutoff, self._core) / cutoff)
        else:  # within the inner cutoff, the outer force is that of its core: a polynomial
            outer = PairLaw(in_boxes, softening=1.0, long_range=())
            law = PairLaw(in_boxes, softening=self._core / cutoff, long_range=outer.core)
        factor = weight * strength_of_a_particle(self._lattice, cutoff)
        (self._copy.kick if is_outer else self._copy.kick_close_pairs)(law, factor)


def outer_law(cutoff: float, softening: float) -> PairLaw:
    """Newton's law less the mesh's share. The cutoff is in boxes, and the softening in cutoffs."""
    return PairLaw(cutoff, softening, _mesh_polynomial())


def strength_of_a_particle(lattice: Lattice, distance: float) -> float:
    """The acceleration that one particle causes at a distance, both in Mpc/h."""
    return lattice.spacing**3 / (4 * np.pi * distance**2)


@cache
def _mesh_polynomial() -> tuple[float, ...]:
    """The mesh's share of 1/r³ as a polynomial in r², with r in units of the cutoff.

    It meets 1/r³ at r = 1, so the force is continuous.
    """
    r2 = np.linspace(0, 1, 201)[1:-1]
    rest = (mesh_share(r2, 1 / PAIR_CUTOFF) - 1) / (r2 - 1)
    fit = np.polyfit(r2, rest, TERMS - 2, w=(1 - r2) * r2**0.5)
    return tuple(np.polyadd(np.polymul(fit, [1, -1]), [1]).tolist())


def mesh_share(r2: np.ndarray, scale: float) -> np.ndarray:
    """The mesh's part of 1/r³, which is the mass of a Gaussian blob within r, over r³."""
    from scipy.special import gammainc  # it is slow to load, and most runs do without

    return gammainc(1.5, r2 / (2 * scale**2)) / r2**1.5
