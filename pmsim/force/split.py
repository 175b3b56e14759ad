"""A force in two parts: the mesh carries exp(−k²s²/2) of it, and neighbours add the rest."""

from dataclasses import dataclass, replace

import numpy as np

from ..backend import Array
from ..parallel.lattice import Lattice
from . import Force
from .pm import ParticleMesh


@dataclass(frozen=True)
class SplitForce:
    long_range: ParticleMesh
    short_range: Force

    @property
    def lattice(self) -> Lattice:
        return self.long_range.lattice

    def kick(self, psi: Array, pi: Array, factor: float) -> None:
        """Π += factor·A(Ψ)."""
        self.long_range.kick(psi, pi, factor)
        self.short_range.kick(psi, pi, factor)


def smoothed(mesh: ParticleMesh, split: float, boost: float = 0.0) -> ParticleMesh:
    """The long-range part, for a scale s of `split` cells, times 1 + boost·(kΔ)⁴ on each axis."""

    def taper(n: np.ndarray) -> np.ndarray:
        phase = np.pi * n / mesh.mesh_size
        return np.exp(-2 * (phase * split) ** 2) * (1 + boost * (2 * np.sin(phase)) ** 4)

    return replace(mesh, deconvolve=True, taper=taper)


def mesh_share(r2: np.ndarray, scale: float) -> np.ndarray:
    """The mesh's part of 1/r³ is that of a Gaussian cloud: the mass within r, over r³."""
    from scipy.special import gammainc  # it is slow to load, and most runs do without

    return gammainc(1.5, r2 / (2 * scale**2)) / r2**1.5
