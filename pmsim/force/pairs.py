"""The short-range force of P³M: a direct sum over pairs, in two shells of distance.

With F(h) the pair force for a core of radius h, the outer shell is F(shell). The inner one is
F(core) − F(shell), which vanishes beyond the shell's radius. Together they give F(core).
"""

from contextlib import AbstractContextManager
from functools import cache

import numpy as np

from ..backend import Array, PairLaw
from ..domain.working_copy import WorkingCopy
from ..parallel.lattice import Lattice

PAIR_RANGE = 3.2  # in split scales; the short-range force has fallen to 1.7% of Newton's there
CORE_PER_PLUMMER = 35 / 16  # the softened core's radius, for the same potential at its centre
TERMS = 6  # of the polynomial for the mesh's share


class Pairs:
    """The direct sum, on a working copy of Ψ and Π. `ShortRange` describes its methods.

    `reach` is the range of the whole pair force. A `shell` that is no wider than the `core` leaves
    no inner force. All three are in Mpc/h.
    """

    def __init__(
        self, lattice: Lattice, psi: Array, pi: Array, reach: float, core: float, shell: float = 0.0
    ) -> None:
        self._lattice = lattice
        self._state = psi, pi
        self._reach = reach
        self._core = core
        self._shell = shell
        self._copy = WorkingCopy(lattice, psi, reach / lattice.box_size)
        self.has_inner_force = shell > core
        self.tiles = 0.0  # of close pairs for each particle, when last they were found

    def in_use(self) -> AbstractContextManager[None]:
        return self._copy.in_use(*self._state)

    def look_ahead(self, interval: float) -> None:
        radius = self._shell / self._lattice.box_size
        self.tiles = self._copy.find_close_pairs(radius, interval) / self._lattice.side**3

    def drift(self, interval: float, close: bool) -> None:
        self._copy.drift(interval, close)

    def damp(self, factor: float) -> None:
        self._copy.damp(factor)

    def kick(self, weight: float, is_outer: bool = True) -> None:
        reach = self._reach if is_outer else self._shell
        in_boxes = reach / self._lattice.box_size
        if is_outer:
            law = outer_law(in_boxes, softening=max(self._shell, self._core) / reach)
        else:  # within the shell, the outer force is that of its core: a polynomial
            outer = PairLaw(in_boxes, softening=1.0, long_range=())
            law = PairLaw(in_boxes, softening=self._core / reach, long_range=outer.core)
        factor = weight * strength_of_a_particle(self._lattice, reach)
        (self._copy.kick if is_outer else self._copy.kick_close_pairs)(law, factor)


def outer_law(reach: float, softening: float) -> PairLaw:
    """Newton's law less the mesh's share. The reach is in boxes, and the softening in reaches."""
    return PairLaw(reach, softening, _mesh_polynomial())


def strength_of_a_particle(lattice: Lattice, distance: float) -> float:
    """The acceleration that one particle causes at a distance, both in Mpc/h."""
    return lattice.spacing**3 / (4 * np.pi * distance**2)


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
