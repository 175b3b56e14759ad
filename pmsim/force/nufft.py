"""The force from a truncated Fourier sum over the particles, by non-uniform FFTs."""

import numpy as np

from ..parallel.lattice import Lattice
from .pm import ParticleMesh
from .windows import nufft_width, nufft_window

OVERSAMPLING = 2  # mesh cells for each mode


def nufft_force(lattice: Lattice, modes: int, tolerance: float, resample: int) -> ParticleMesh:
    """The sum over all wave vectors with |n| < modes/2 on each axis, to a relative tolerance.

    A type-1 NUFFT, the Poisson solve and a type-2 NUFFT are together a deconvolved PM force, with
    a window wide enough to leave no aliases and only the inner modes of a finer mesh kept.
    """
    return ParticleMesh(
        lattice,
        OVERSAMPLING * modes,
        nufft_window(nufft_width(tolerance)),
        resample,
        deconvolve=True,
        gradient="spectral",
        taper=lambda n: np.where(2 * abs(n) < modes, 1.0, 0.0),
    )
