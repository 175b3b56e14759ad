"""Poisson's equation on a mesh: deposit, solve and gather, and the adjoint of that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..assignment.exchange import (
    count_particles,
    deposit_each,
    gather,
    gather_gradient,
    gather_gradients,
    ghosts_for,
)
from ..assignment.sheet import pull_back_copies, sheet_copies
from ..assignment.windows import INTERLACING, transform
from ..backend import Array, Filter, ParticleSet, Window
from ..parallel.fourier import fourier, wave_numbers
from ..parallel.lattice import Lattice
from ..parallel.mesh import Mesh
from ..parallel.sizes import Sizes

REACH = {"spectral": 0, "fd2": 1, "fd4": 2}  # of each gradient's stencil, in cells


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
    edge_gain: float = 0.0  # g in a further factor exp(g/4·sin²(kΔ)) on each axis, for cells of Δ

    def new_mesh(self) -> Mesh:
        ghosts = ghosts_for(self.window, REACH[self.gradient])
        return Mesh(self.lattice.team, self.mesh_size, ghosts)

    def kick(self, psi: Array, pi: Array, factor: float) -> None:
        """Π += factor·A(Ψ). No array of accelerations is ever formed."""
        team, box_size, reach = self.lattice.team, self.lattice.box_size, REACH[self.gradient]
        mesh = self.new_mesh()
        fft, green = fourier(team, self.mesh_size), self._green()
        particles, out = self.lattice.particles(psi), _flat(pi)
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

    def pull_back(self, psi: Array, weights: Array, factor: float, out: Array) -> float:
        """The adjoint of `kick`: out += factor·∂(weights·A)/∂Ψ.

        A particle's Ψ enters twice: as the place where A is read, and as a source of the field.
        Returns this rank's part of factor·∂(weights·A)/∂edge_gain, if there is any such gain.
        """
        lattice, team, reach = self.lattice, self.lattice.team, REACH[self.gradient]
        mesh = self.new_mesh()
        fft, green, per_length = (
            fourier(team, self.mesh_size),
            self._green(),
            mesh.size / lattice.box_size,
        )
        probes, windows = (
            lattice.particles(psi),
            (self.window.differenced(a, reach) for a in range(3)),
        )
        terms = list(zip(_flat(weights), windows, strict=True))
        factor *= per_length / self.interlace * (per_length if reach else 1)

        signed = factor if reach else -factor

        def through_the_field(shift: Sequence[float]) -> None:
            count_particles(mesh, sheet_copies(lattice, psi, self.resample), self.window, shift)
            if reach:
                fft.convolve(mesh, green)
            fields = [mesh] if reach else fft.gradient(mesh, green, lattice.box_size)
            for axis, field in enumerate(fields):
                field.fill_ghosts()
                read = terms if reach else [terms[axis]]
                gather_gradients(field, probes, read, shift, factor, _flat(out))

        def through_the_sources(shift: Sequence[float]) -> float:
            def deposit_weights(*axes: int) -> None:
                mesh.clear()
                deposit_each(mesh, probes, [terms[axis] for axis in axes], shift)
                mesh.fold_ghosts()

            def add_gradient(particles: ParticleSet, field: Array) -> None:
                gather_gradient(mesh, particles, self.window, shift, signed, _flat(field))

            if reach:
                deposit_weights(0, 1, 2)
                fft.convolve(mesh, green)
            else:
                fft.divergence(mesh, deposit_weights, green, lattice.box_size)
            mesh.fill_ghosts()
            pull_back_copies(lattice, psi, self.resample, add_gradient, out)
            return signed / per_length * self._by_gain(mesh, psi, shift) if self.edge_gain else 0.0

        by_gain = 0.0
        for shift in INTERLACING[self.interlace]:
            through_the_field(shift)
            by_gain += through_the_sources(shift)
        return by_gain

    def _by_gain(self, mesh: Mesh, psi: Array, shift: Sequence[float]) -> float:
        """The sum over the sources of a field that Green's function has made, by `edge_gain`.

        That derivative multiplies the field by Σ sin²(kΔ)/4, which is a second difference.
        """
        backend = self.lattice.team.backend
        places = [(np.zeros(3), 6 / 16)]
        places += [(cells * along, -1 / 16) for along in np.eye(3) for cells in (-2, 2)]
        total = 0.0
        for sources in sheet_copies(self.lattice, psi, self.resample):
            values = backend.xp.zeros(sources.count, backend.real)
            for move, weight in places:
                gather(mesh, sources, self.window, (shift + move).tolist(), 0, weight, [values])
            total += float(values.astype(np.float64).sum())
        return total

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
            if self.edge_gain:
                factor *= np.exp(self.edge_gain / 4 * np.sin(2 * np.pi * n / self.mesh_size) ** 2)
            if self.deconvolve:
                kept = factor != 0
                factor[kept] /= transform(self.window, n[kept] / self.mesh_size) ** 2
            factors.append(factor)
            squares.append((2 * np.pi / self.lattice.box_size * n) ** 2)
        return self.lattice.team.backend.filter(factors, squares)


def _flat(field: Array) -> list[Array]:
    return [component.reshape(-1) for component in field]
