"""Poisson's equation on a mesh: deposit, solve and gather, and the adjoint of that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..backend import Array, Filter, ParticleSet, Window
from ..mesh.exchange import (
    count_particles,
    deposit_each,
    depths_for,
    gather,
    gather_gradient,
    gather_gradients,
    ghosts_for,
)
from ..mesh.exports import KeptRounds, Terms
from ..mesh.fourier import fourier, wave_numbers
from ..mesh.mesh import Mesh
from ..mesh.sheet import pull_back_copies, sheet_copies
from ..mesh.sizes import Sizes
from ..mesh.windows import INTERLACING, transform
from ..parallel.lattice import Lattice
from .poisson_sweep import Stencil, Sweeper, sweeper

REACH = {"spectral": 0, "fd2": 1, "fd4": 2}  # of each gradient's stencil, in cells


@dataclass(frozen=True)
class ParticleMesh:
    """The mesh's force on one lattice.

    It deposits resample³ copies of the sheet on each of `interlace` shifted grids, solves for −φ,
    and reads its gradient at the particles.
    """

    lattice: Lattice
    mesh_size: int  # cells per side
    window: Window  # of the deposit and the gather
    resample: int = 1  # copies of the sheet per side
    interlace: int = 1  # shifted grids
    deconvolve: bool = False  # whether Green's function is divided by the window, twice
    gradient: str = "fd4"  # one of REACH
    taper: Callable[[np.ndarray], np.ndarray] = np.ones_like  # on each axis, by wave number
    sweeps: bool = False  # whether it solves by sweeps along x, which needs a finite difference

    def new_mesh(self) -> Mesh:
        """A work mesh, with the ghost cells that the window and the gradient reach."""
        ghosts = ghosts_for(self.window, REACH[self.gradient])
        return Mesh(self.lattice.team, self.mesh_size, ghosts)

    def kick(self, psi: Array, pi: Array, factor: float) -> None:
        """Π += factor·A(Ψ), as the mean over the interlaced grids. No array of A is ever formed."""
        mesh = self.new_mesh()
        for shift in INTERLACING[self.interlace]:
            self._kick_on_one_grid(mesh, psi, shift, factor / self.interlace, out=_flat(pi))

    def _kick_on_one_grid(
        self, mesh: Mesh, psi: Array, shift: Sequence[float], factor: float, out: Sequence[Array]
    ) -> None:
        """Add factor·A to `out`: from finite differences of −φ, or by one inverse FFT an axis."""
        kept = KeptRounds()
        self._deposit(mesh, psi, shift, kept=kept if self.resample == 1 else None)
        particles = self.lattice.particles(psi)
        read = partial(gather, particles=particles, window=self.window, shift=shift, kept=kept)
        if self.gradient == "spectral":
            for total, field in zip(out, self._spectral_gradient(mesh), strict=True):
                field.fill_ghosts()
                read(field, reach=0, factor=factor, out=[total])
        else:
            self._potential(mesh)
            per_length = factor * self.mesh_size / self.lattice.box_size
            read(mesh, reach=REACH[self.gradient], factor=per_length, out=out)

    def _deposit(
        self, mesh: Mesh, psi: Array, shift: Sequence[float], kept: KeptRounds | None = None
    ) -> None:
        """Count the copies of the sheet in the cells of a grid that is shifted by so many cells."""
        copies = sheet_copies(self.lattice, psi, self.resample)
        count_particles(mesh, copies, self.window, shift, kept)

    def pull_back(self, psi: Array, weights: Array, factor: float, out: Array) -> None:
        """The adjoint of `kick`: out += factor·∂(weights·A)/∂Ψ.

        A particle's Ψ enters twice: as the place where A is read, and as a source of the field.
        """
        mesh = self.new_mesh()
        reach = REACH[self.gradient]
        cells_per_length = mesh.size / self.lattice.box_size
        factor *= cells_per_length / self.interlace  # windows' gradients are for each cell
        if reach:
            factor *= cells_per_length  # and so are finite differences
        # Each component of the weights, with the window through which `kick` read that of A:
        windows = (self.window.differenced(axis, reach) for axis in range(3))
        terms = list(zip(_flat(weights), windows, strict=True))
        for shift in INTERLACING[self.interlace]:
            self._pull_back_places(mesh, psi, terms, shift, factor, out)
            self._pull_back_sources(mesh, psi, terms, shift, factor, out)

    def _pull_back_places(
        self,
        mesh: Mesh,
        psi: Array,
        terms: Terms,
        shift: Sequence[float],
        factor: float,
        out: Array,
    ) -> None:
        """Add the gradient that comes from reading the same field at other places."""
        probes = self.lattice.particles(psi)
        self._deposit(mesh, psi, shift)
        if self.gradient == "spectral":
            for term, field in zip(terms, self._spectral_gradient(mesh), strict=True):
                field.fill_ghosts()
                gather_gradients(field, probes, [term], shift, factor, out=_flat(out))
        else:
            self._potential(mesh)
            gather_gradients(mesh, probes, terms, shift, factor, out=_flat(out))

    def _pull_back_sources(
        self,
        mesh: Mesh,
        psi: Array,
        terms: Terms,
        shift: Sequence[float],
        factor: float,
        out: Array,
    ) -> None:
        """Add the gradient that comes from moving the sources.

        Gravity is mutual, so that is the force on the sheet from the weights, deposited as dipoles.
        """
        lattice = self.lattice
        probes = lattice.particles(psi)

        def deposit_weights(*axes: int) -> None:
            mesh.clear()
            deposit_each(mesh, probes, [terms[axis] for axis in axes], shift)
            mesh.fold_ghosts()

        def add_gradient(copies: ParticleSet, field: Array) -> None:
            gather_gradient(mesh, copies, self.window, shift, factor, out=_flat(field))

        if self.gradient == "spectral":
            fft = fourier(lattice.team, self.mesh_size)
            fft.divergence(mesh, deposit_weights, self._green(), lattice.box_size)
            factor = -factor  # the adjoint of a gradient is minus the divergence
            mesh.fill_ghosts()
        else:
            deposit_weights(0, 1, 2)
            self._potential(mesh)
        pull_back_copies(lattice, psi, self.resample, add_gradient, out)

    @staticmethod
    def memory(
        sizes: Sizes, size: int, ghosts: int, spectral: bool, resample: int, sweeps: bool = False
    ) -> float:
        """The solver's bytes on a rank.

        A second mesh, for the gradient, takes turns with a slab of the sheet.
        """
        mesh = sizes.mesh(size, ghosts)
        sheet = 3 * sizes.field if resample > 1 else 0
        exports = KeptRounds.memory(sizes)
        if sweeps:
            return mesh + sheet + exports + Sweeper.memory(sizes, size)
        second = mesh if spectral or sizes.engine == "mpi4py-fft" else 0
        return mesh + max(second, sheet) + exports + sizes.fft(size, not spectral)

    def _potential(self, mesh: Mesh) -> None:
        """Take a mesh of counts to −φ, in place, and fill its ghosts. This is its own adjoint."""
        team = self.lattice.team
        ghosts = depths_for(self.window, REACH[self.gradient])
        if not self.sweeps:
            fourier(team, self.mesh_size).convolve(mesh, self._green())
            mesh.fill_ghosts(ghosts)
            return
        per_radian = self.mesh_size / (2 * np.pi)
        stencil = Stencil.nearest(lambda k: self._along_an_axis(per_radian * k, sources=1))
        cell = self.lattice.box_size / self.mesh_size
        per_count = (self.mesh_size / (self.lattice.side * self.resample)) ** 3
        sweeper(team, self.mesh_size).solve(mesh, stencil, per_count * cell**2, ghosts)

    def _spectral_gradient(self, mesh: Mesh) -> Iterator[Mesh]:
        """Take a mesh of counts to the three components of A, one after the other."""
        fft = fourier(self.lattice.team, self.mesh_size)
        return fft.gradient(mesh, self._green(), self.lattice.box_size)

    def _along_an_axis(self, n: np.ndarray, sources: int) -> np.ndarray:
        """One axis's factor of Green's function at the wave numbers n, for so many sources a side.

        The window is divided out for deposit and gather.
        """
        factor = self.taper(n) / sources
        if self.deconvolve:
            kept = factor != 0
            factor[kept] /= transform(self.window, n[kept] / self.mesh_size) ** 2
        return factor

    def _green(self) -> Filter:
        """The filter that takes the modes of the counts to those of −φ."""
        numbers = wave_numbers(self.mesh_size)
        factors = [self._along_an_axis(n, self.lattice.side * self.resample) for n in numbers]
        squares = [(2 * np.pi / self.lattice.box_size * n) ** 2 for n in numbers]
        return self.lattice.team.backend.filter(factors, squares)


def _flat(field: Array) -> list[Array]:
    """The three components of a vector field, as flat views."""
    return [component.reshape(-1) for component in field]
