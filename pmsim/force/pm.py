"""Forces that come from a mesh alone, and among them plain PM."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..assignment.exchange import ghosts_for
from ..assignment.windows import spline_window
from ..backend import Array
from ..parallel.lattice import Lattice
from ..parallel.sizes import Memory, Sizes
from ..stepping.schedule import Step
from .base import Force
from .lattice_growth import collapse
from .particle_mesh import REACH, ParticleMesh


@dataclass(frozen=True)
class MeshForce(Force):
    """These have an adjoint, so gradients can pass through them."""

    mesh: int
    resample: int

    @abstractmethod
    def solver(self, lattice: Lattice, step: Step) -> ParticleMesh: ...

    def edge_gain(self, step: Step) -> float:
        """The solver's `edge_gain` in this step."""
        return 0.0

    def kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        self.solver(lattice, step).kick(psi, pi, step.kick)

    def _harmonics(self, table: str, size: int, remedy: str) -> list[str]:
        """For a force that is sharp down to the cells of a mesh of `size`."""
        sources = self.resample * self.side
        warning = (
            f"{table} amplifies the harmonics of the particle lattice, because resample × "
            f"particles = {sources} is below {size}. Raise resample to "
            f"{-(-size // self.side)}, or lower {remedy}."
        )
        return [warning] * (sources < size)


@dataclass(frozen=True)
class PM(MeshForce):
    assignment: str
    interlace: int
    deconvolve: bool
    gradient: str
    sharpen: float
    sharpen_halos: float
    name = "pm"

    @property
    def cost(self) -> float:
        return self.interlace * (0.7 + 0.3 * self.resample**3)

    def describe(self) -> list[str]:
        words = [f"mesh {self.mesh}^3", self.assignment, self.gradient]
        words += [
            f"{key} {n}" for key in ("resample", "interlace") if (n := getattr(self, key)) > 1
        ]
        if self.sharpen:
            words.append(f"sharpen {self.sharpen:.3g}")
        if self.sharpen_halos:
            words.append(f"sharpen halos {self.sharpen_halos:.3g}")
        return words

    def check(self, table: str, precision: str) -> list[str]:
        warnings, sources = coarse_mesh(table, self.mesh, self.side), self.resample * self.side
        if self.deconvolve or self.gradient == "spectral":
            remedy = 'mesh, or use deconvolve = false and gradient = "fd4"'
            warnings += self._harmonics(table, self.mesh, remedy)
        if self.resample > 1 and sources % self.mesh:
            warnings.append(
                f"{table} makes beats between the sheet and the mesh, because resample × "
                f"particles = {sources} is no multiple of mesh = {self.mesh}. Change resample or "
                "mesh so that it is."
            )
        return warnings

    def memory(self, sizes: Sizes) -> Memory:
        ghosts = ghosts_for(spline_window(self.assignment), REACH[self.gradient])
        spectral = self.gradient == "spectral"
        return sizes.on_device(
            ParticleMesh.memory(sizes, self.mesh, ghosts, spectral, self.resample)
        )

    @property
    def follows_amplitude(self) -> bool:
        return self.sharpen_halos > 0

    def edge_gain(self, step: Step) -> float:
        return self.sharpen_halos * collapse(self.rms * step.D_middle)

    def solver(self, lattice: Lattice, step: Step) -> ParticleMesh:
        return ParticleMesh(
            lattice,
            self.mesh,
            spline_window(self.assignment),
            resample=self.resample,
            interlace=self.interlace,
            deconvolve=self.deconvolve,
            gradient=self.gradient,
            taper=sharpening(self.sharpen, self.mesh),
            edge_gain=self.edge_gain(step),
        )


def coarse_mesh(table: str, mesh: int, side: int) -> list[str]:
    warning = (
        f"{table} has mesh = {mesh}, which is coarser than the {side} particles per side. Remove "
        "that key to get the default, of twice as many cells as particles."
    )
    return [warning] * (mesh < side)


def sharpening(strength: float, mesh_size: int) -> Callable[[np.ndarray], np.ndarray]:
    """A taper that gives back what CIC takes from the force; a strength of 2/3 does so to k².

    Unlike deconvolution it does not amplify the lattice, at whose harmonic on a 2N mesh it is 1.
    """
    return lambda n: 1 + strength / 4 * np.sin(2 * np.pi * n / mesh_size) ** 2
