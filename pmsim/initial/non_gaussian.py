"""Local primordial non-Gaussianity: Φ = φ + f_NL·(φ² − ⟨φ²⟩), with δ = M(k)·Φ."""

from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..parallel.lattice import Lattice
from .density_modes import scale_radially
from .fine_grid import FineGrid

POTENTIAL_PER_CURVATURE = 3 / 5  # in the matter era, as the CMB convention has it


@dataclass(frozen=True)
class LocalTerm:
    """M·φ², which f_NL times is added to δ. The tables are amplitudes, by |n|²."""

    lattice: Lattice
    of_density: np.ndarray
    of_curvature: np.ndarray

    def potential(self, delta: Array) -> Array:
        """φ, from the Gaussian δ."""
        return scale_radially(self.lattice, delta.copy(), _ratio(self._of_phi, self.of_density))

    def of(self, phi: Array, f_nl: float) -> Array:
        return self._to_density(FineGrid(self.lattice).product(phi, phi), f_nl)

    def pull_back(self, phi: Array, f_nl: float, d_delta: Array) -> Array:
        """The gradient with respect to φ."""
        d_square = self._to_density(d_delta.copy(), 2 * f_nl)
        return FineGrid(self.lattice).product(d_square, phi)

    def pull_back_potential(self, d_phi: Array) -> Array:
        """∂loss/∂(the Gaussian δ). A real factor on each mode is its own transpose."""
        return self.potential(d_phi)

    @property
    def _of_phi(self) -> np.ndarray:
        return POTENTIAL_PER_CURVATURE * self.of_curvature

    def _to_density(self, modes: Array, factor: float) -> Array:
        return scale_radially(self.lattice, modes, factor * _ratio(self.of_density, self._of_phi))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)
