"""The forces that come from a mesh alone, such as plain particle-mesh (PM)."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..mesh.exchange import ghosts_for
from ..mesh.sizes import Memory, Sizes
from ..mesh.windows import spline_window
from ..parallel.lattice import Lattice
from ..stepping.schedule import Step
from .base import Force
from .lattice_growth import collapse, pattern_left
from .particle_mesh import REACH, ParticleMesh
from .springs import add_springs


@dataclass(frozen=True)
class MeshForce(Force):
    """A force from a mesh alone. It has an adjoint, so gradients can pass through it."""

    mesh: int  # cells per side
    resample: int  # copies of the sheet per side

    @abstractmethod
    def solver(self, lattice: Lattice, step: Step) -> ParticleMesh:
        """The solver of Poisson's equation for one step."""

    def sharpening(self, step: Step) -> float:
        """The part of the sharpening in this step that follows the amplitude."""
        return 0.0

    def by_sharpening(self, lattice: Lattice, psi: Array, weights: Array, step: Step) -> float:
        """This rank's part of ∂(weights·kick)/∂(the `sharpening`)."""
        return 0.0

    def kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        self.solver(lattice, step).kick(psi, pi, step.kick)
        add_springs(lattice, psi, step.kick * self.springs(step), out=pi)

    def pull_back(
        self, lattice: Lattice, psi: Array, weights: Array, step: Step, out: Array
    ) -> None:
        """The adjoint of `kick`: add ∂(weights·kick)/∂Ψ to `out`."""
        self.solver(lattice, step).pull_back(psi, weights, step.kick, out)
        add_springs(lattice, weights, step.kick * self.springs(step), out)

    def springs(self, step: Step) -> float:
        """The strength in this step of the springs that take out the lattice's cubic pattern."""
        return 0.0

    def by_springs(self, lattice: Lattice, psi: Array, weights: Array, step: Step) -> float:
        """This rank's part of ∂(weights·kick)/∂(the `springs`)."""
        if not self.springs(step):
            return 0.0
        slope = lattice.zeros()
        add_springs(lattice, psi, step.kick, out=slope)
        return lattice.team.backend.dot(weights, slope)

    def _harmonics(self, table: str, size: int, remedy: str) -> list[str]:
        """Warn if a force that is sharp down to the cells of a mesh of `size` sees the lattice."""
        sources = self.resample * self.side
        warning = (
            f"{table} amplifies the harmonics of the particle lattice, because resample × "
            f"particles = {sources} is below {size}. Raise resample to "
            f"{-(-size // self.side)}, or lower {remedy}."
        )
        return [warning] if sources < size else []


@dataclass(frozen=True)
class PM(MeshForce):
    """Particle-mesh gravity.

    With the sheet, interlacing and deconvolution, it is the paper's force.
    """

    assignment: str
    interlace: int
    deconvolve: bool
    gradient: str
    sharpen: float  # strengthens the force of short waves, which CIC weakens
    sharpen_halos: float  # what is added to that as halos form
    lattice_pattern: float  # the cubic term of the lattice's force, which is taken out
    poisson: str  # "fft" or "sweep"
    name = "pm"

    @property
    def cost(self) -> float:
        return self.interlace * (0.7 + 0.3 * self.resample**3)

    def describe(self) -> list[str]:
        words = [f"mesh {self.mesh}^3", self.assignment, self.gradient]
        if self.resample > 1:
            words.append(f"resample {self.resample}")
        if self.interlace > 1:
            words.append(f"interlace {self.interlace}")
        if self.poisson == "sweep":
            words.append("sweep solver")
        if self.sharpen:
            words.append(f"sharpen {self.sharpen:.3g}")
        if self.sharpen_halos:
            words.append(f"sharpen halos {self.sharpen_halos:.3g}")
        if self.lattice_pattern:
            words.append(f"lattice pattern {self.lattice_pattern:.3g}")
        return words

    def check(self, table: str, precision: str) -> list[str]:
        warnings = coarse_mesh(table, self.mesh, self.side)
        sources = self.resample * self.side
        if self.deconvolve or self.gradient == "spectral":
            remedy = 'mesh, or use deconvolve = false and gradient = "fd4"'
            warnings += self._harmonics(table, self.mesh, remedy)
        if self.poisson == "sweep":
            require_a_stencil(table, self.gradient, is_short=not self.deconvolve)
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
            ParticleMesh.memory(
                sizes,
                size=self.mesh,
                ghosts=ghosts,
                spectral=spectral,
                resample=self.resample,
                sweeps=self.poisson == "sweep",
            )
        )

    @property
    def follows_amplitude(self) -> bool:
        return self.sharpen_halos > 0 or self.lattice_pattern > 0

    def sharpening(self, step: Step) -> float:
        return self.sharpen_halos * collapse(self.rms * step.D_middle)

    def springs(self, step: Step) -> float:
        return self.lattice_pattern * pattern_left(self.rms * step.D_middle)

    def by_sharpening(self, lattice: Lattice, psi: Array, weights: Array, step: Step) -> float:
        """Take a central difference, which will do as the force is all but quadratic in it."""
        if not self.sharpen_halos:
            return 0.0
        change = 0.1 if psi.itemsize == 4 else 1e-3
        slope = lattice.zeros()
        for side in (-1, 1):
            moved = replace(self, sharpen=self.sharpen + side * change)
            moved.solver(lattice, step).kick(psi, slope, side * step.kick / (2 * change))
        return lattice.team.backend.dot(weights, slope)

    def solver(self, lattice: Lattice, step: Step) -> ParticleMesh:
        return ParticleMesh(
            lattice,
            self.mesh,
            spline_window(self.assignment),
            resample=self.resample,
            interlace=self.interlace,
            deconvolve=self.deconvolve,
            gradient=self.gradient,
            taper=sharpening(self.sharpen + self.sharpening(step), self.mesh),
            sweeps=self.poisson == "sweep",
        )


def require_a_stencil(table: str, gradient: str, is_short: bool) -> None:
    """Refuse sweeps for a force that is not a short stencil along x."""
    if gradient == "spectral" or not is_short:
        raise InputError(
            f'{table}: poisson = "sweep" needs a finite-difference gradient, and either plain PM '
            'without deconvolution, or TSC with a split from 0.7 to 0.9. Set poisson = "fft".'
        )


def coarse_mesh(table: str, mesh: int, side: int) -> list[str]:
    """Warn of a mesh that has fewer cells than the lattice has particles."""
    warning = (
        f"{table} has mesh = {mesh}, which is coarser than the {side} particles per side. Remove "
        "that key to get the default, of twice as many cells as particles."
    )
    return [warning] if mesh < side else []


def sharpening(strength: float, mesh_size: int) -> Callable[[np.ndarray], np.ndarray]:
    """A taper that gives back what CIC takes from the force; a strength of 2/3 does so to k².

    Unlike deconvolution it does not amplify the lattice, at whose harmonic on a 2N mesh it is 1.
    """
    return lambda n: 1 + strength / 4 * np.sin(2 * np.pi * n / mesh_size) ** 2
