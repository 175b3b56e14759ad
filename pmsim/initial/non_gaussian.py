"""Local primordial non-Gaussianity: Φ = φ + f_NL·(φ² − ⟨φ²⟩), with δ = M(k)·Φ."""

import numpy as np

from ..backend import Array
from ..parallel.lattice import Lattice
from .fine_grid import FineGrid
from .linear import scale_radially

POTENTIAL_PER_CURVATURE = 3 / 5  # in the matter era, as the CMB convention has it


def add_local_term(
    lattice: Lattice, delta: Array, f_nl: float, of_density: np.ndarray, of_curvature: np.ndarray
) -> None:
    """Add f_NL·M·φ² to a Gaussian δ. The tables are the amplitudes of each, by |n|²."""
    of_potential = POTENTIAL_PER_CURVATURE * of_curvature
    phi = scale_radially(lattice, delta.copy(), _ratio(of_potential, of_density))
    delta += scale_radially(
        lattice, FineGrid(lattice).square(phi), f_nl * _ratio(of_density, of_potential)
    )


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)
