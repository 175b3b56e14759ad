"""The force from a truncated Fourier sum over the particles, by non-uniform FFTs.

The window is the exponential of a semicircle of Barnett et al. (2019).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..mesh.sizes import Memory, Sizes
from ..mesh.windows import nufft_width, nufft_window
from ..parallel.lattice import Lattice
from ..stepping.schedule import Step
from .particle_mesh import ParticleMesh
from .pm import MeshForce, coarse_mesh

OVERSAMPLING = 2  # mesh cells for each mode


@dataclass(frozen=True)
class NUFFT(MeshForce):
    """The Fourier sum over all wave vectors with |n| < modes/2 on each axis, to a tolerance.

    A type-1 NUFFT, the Poisson solve and a type-2 NUFFT are together a deconvolved PM force, with
    a window wide enough to leave no aliases and only the inner modes of a finer mesh kept.
    """

    modes: int
    tolerance: float
    name = "nufft"

    @classmethod
    def defaults(cls, side: int, box_size: float, mesh: int) -> dict[str, Any]:
        return {"modes": mesh}

    @property
    def keys(self) -> list[str]:
        return [key for key in super().keys if key != "mesh" or self.mesh == self.modes]

    def describe(self) -> list[str]:
        return [f"{self.modes}^3 modes", f"resample {self.resample}"]

    def check(self, table: str, precision: str) -> list[str]:
        warnings = coarse_mesh(table, self.mesh, self.side) if self.mesh == self.modes else []
        if precision == "single" and self.tolerance < 1e-6:
            warnings.append(
                f'{table} tolerance is beyond single precision. Set precision = "double".'
            )
        return warnings + self._harmonics(table, self.modes, "modes")

    def memory(self, sizes: Sizes) -> Memory:
        size = OVERSAMPLING * self.modes
        ghosts = nufft_width(self.tolerance) // 2
        return sizes.on_device(
            ParticleMesh.memory(sizes, size, ghosts, spectral=True, resample=self.resample)
        )

    def solver(self, lattice: Lattice, step: Step) -> ParticleMesh:
        return ParticleMesh(
            lattice,
            OVERSAMPLING * self.modes,
            nufft_window(nufft_width(self.tolerance)),
            self.resample,
            deconvolve=True,
            gradient="spectral",
            taper=lambda n: np.where(2 * abs(n) < self.modes, 1.0, 0.0),
        )
