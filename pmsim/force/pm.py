"""The particle-mesh force."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Cloud, Filter, Window
from ..parallel.exchange import deposit, gather, ghosts_for
from ..parallel.fourier import fourier, wave_numbers
from ..parallel.lattice import Lattice
from ..parallel.mesh import Mesh
from ..parallel.sizes import Sizes
from .sheet import sheet_copies
from .windows import INTERLACING, transform

REACH = {"spectral": 0, "fd2": 1, "fd4": 2}  # of each gradient's stencil, in cells


def count_particles(
    mesh: Mesh, clouds: Iterable[Cloud], window: Window, shift: Sequence[float]
) -> None:
    """Set the mesh to the number of particles in each cell."""
    with mesh.team.timed("deposit"):
        mesh.clear()
    for cloud in clouds:
        deposit(mesh, cloud, window, shift)
    mesh.fold_ghosts()


def sharpening(strength: float, mesh_size: int) -> Callable[[np.ndarray], np.ndarray]:
    """A taper that gives back what CIC takes from the force; a strength of 2/3 does so to k².

    Unlike deconvolution it does not amplify the lattice, at whose harmonic on a 2N mesh it is 1.
    """
    return lambda n: 1 + strength / 4 * np.sin(2 * np.pi * n / mesh_size) ** 2


@dataclass(frozen=True)
class ParticleMesh:
    lattice: Lattice
    mesh_size: int
    window: Window
    resample: int = 1
    interlace: int = 1
    deconvolve: bool = False
    gradient: str = "fd4"
    taper: Callable[[np.ndarray], np.ndarray] = np.ones_like  # on each axis, by wave number

    def kick(self, psi: Array, pi: Array, factor: float) -> None:
        """Π += factor·A(Ψ). No array of accelerations is ever formed."""
        team, box_size, reach = self.lattice.team, self.lattice.box_size, REACH[self.gradient]
        mesh = Mesh(team, self.mesh_size, ghosts_for(self.window, reach))
        fft, green = fourier(team, self.mesh_size), self._green()
        particles, out = self.lattice.cloud(psi), [component.reshape(-1) for component in pi]
        factor /= self.interlace

        for shift in INTERLACING[self.interlace]:
            copies = sheet_copies(self.lattice, psi, self.resample)
            count_particles(mesh, copies, self.window, shift)
            if reach:  # one inverse FFT will do: the gather takes the differences
                fft.convolve(mesh, green)
                mesh.fill_ghosts()
                per_length = factor * self.mesh_size / box_size
                gather(mesh, particles, self.window, shift, reach, per_length, out)
            else:
                for total, field in zip(out, fft.gradient(mesh, green, box_size), strict=True):
                    field.fill_ghosts()
                    gather(field, particles, self.window, shift, 0, factor, [total])
                del field  # so that the next grid's sheet can have its memory

    @staticmethod
    def memory(sizes: Sizes, size: int, ghosts: int, spectral: bool, resample: int) -> float:
        """In bytes. A second mesh, for the gradient, takes turns with a slab of the sheet."""
        mesh = sizes.mesh(size, ghosts)
        second = mesh * (spectral or sizes.engine == "mpi4py-fft")
        return mesh + max(second, 3 * sizes.field * (resample > 1)) + sizes.fft(size, not spectral)

    def _green(self) -> Filter:
        """Takes counts to −φ. The window is divided out twice: for deposit and for gather."""
        factors, squares = [], []
        for n in wave_numbers(self.mesh_size):
            factor = self.taper(n) / (self.lattice.side * self.resample)
            if self.deconvolve:
                kept = factor != 0
                factor[kept] /= transform(self.window, n[kept] / self.mesh_size) ** 2
            factors.append(factor)
            squares.append((2 * np.pi / self.lattice.box_size * n) ** 2)
        return self.lattice.team.backend.filter(factors, squares)
