"""A run's white noise and linear density as arrays, for models of galaxy bias."""

from typing import Any

import numpy as np

from ..backend import Array
from ..mesh.fourier import fourier
from ..mesh.mesh import Mesh
from ..parallel.lattice import Lattice
from . import density_modes
from .from_field import BigBang


def local_noise(start: BigBang, lattice: Lattice) -> np.ndarray:
    """This rank's planes of the unit white noise, without its mean and its Nyquist planes."""
    modes = density_modes.trimmed(lattice, start.white_modes(lattice), lattice.side**-1.5)
    return in_real_space(lattice, modes)


def local_density(start: BigBang, lattice: Lattice) -> np.ndarray:
    """This rank's planes of the linear density at z = 0."""
    return in_real_space(lattice, start.linear_density(lattice))


def in_real_space(lattice: Lattice, modes: Array) -> Any:
    """This rank's planes of Σ modes·exp(ik·q), in a new array on the host."""
    mesh = Mesh(lattice.team, lattice.side)
    fourier(lattice.team, lattice.side).inverse(modes, mesh)
    return np.array(lattice.team.backend.to_host(mesh.cells))
