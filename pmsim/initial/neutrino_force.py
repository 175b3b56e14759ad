"""The pull of massive neutrinos on long waves, as a filter of fields on the lattice.

Those waves are linear, so the cold matter's acceleration there is Ψ, and the neutrinos' is ε(k)·Ψ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..cosmology.neutrinos import Neutrinos
from ..mesh.fourier import fourier
from ..mesh.mesh import Mesh
from ..mesh.sizes import Memory, Sizes
from ..parallel.lattice import Lattice
from ..stepping.schedule import Step
from .density_modes import scale_radially, sums_by_radius, trimmed, wave_numbers_by_radius


@dataclass(frozen=True)
class NeutrinoForce:
    """Its tables have an item for each whole number |n|², with k = 2πn/L."""

    neutrinos: Neutrinos
    side: int
    box_size: float  # Mpc/h

    @staticmethod
    def memory(sizes: Sizes) -> Memory:
        """It needs that between the mesh's kicks, beside the idle mesh."""
        return sizes.on_device(2.25 * sizes.field + sizes.fft(sizes.side))

    def table(self, function: Callable[[np.ndarray, float], np.ndarray], a: float) -> np.ndarray:
        """One of the functions of `Neutrinos`, at a scale factor."""
        return function(wave_numbers_by_radius(self.side, self.box_size), a)

    def of_a_kick(self, step: Step) -> np.ndarray:
        """The extra force ε half-way through a step."""
        a = self.neutrinos.background.scale_factor(step.D_middle)
        return self.table(self.neutrinos.extra_force, a)

    def kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        """Π += step.kick·ε·Ψ. This is its own adjoint."""
        with lattice.team.timed("neutrinos"):
            add_filtered(lattice, psi, step.kick * self.of_a_kick(step), out=pi)

    def by_the_kick(self, lattice: Lattice, psi: Array, weights: Array, step: Step) -> np.ndarray:
        """∂(weights·kick)/∂(the table `of_a_kick`), summed over all ranks."""
        sums = (
            sums_by_radius(lattice, _modes(lattice, weights[axis]), _modes(lattice, psi[axis]))
            for axis in range(3)
        )
        return step.kick / self.side**3 * np.sum(list(sums), axis=0)


def add_filtered(lattice: Lattice, field: Array, table: np.ndarray, out: Array) -> None:
    """Add to `out` a vector field whose modes are multiplied by table[|n|²]. It may be `out`."""
    for axis in range(3):
        modes = scale_radially(lattice, _modes(lattice, field[axis]), table / lattice.side**3)
        mesh = Mesh(lattice.team, lattice.side)
        fourier(lattice.team, lattice.side).inverse(modes, mesh)
        out[axis] += mesh.cells
        del modes, mesh  # before the next ones take their memory


def _modes(lattice: Lattice, values: Array) -> Array:
    """The spectrum of one component, without its mean and its Nyquist planes."""
    mesh = Mesh(lattice.team, lattice.side)
    lattice.team.backend.copy(values, mesh.cells)
    return trimmed(lattice, fourier(lattice.team, lattice.side).forward(mesh), 1.0)
