"""Distributed 3-D FFTs of a `Mesh`. None is normalised.

Real space is in x-slabs. Fourier space is in y-slabs: a spectrum has the local shape
(size, rows, size//2 + 1), and a block is a few of its rows.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..backend import Array, Filter
from ..backend.batches import LONG_ROUND
from ..parallel.team import Team
from .mesh import Mesh
from .transpose import Transpose

Wanted = Callable[[int], bool]


def _all(number: int) -> bool:
    return True


def wave_numbers(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whole numbers n, with k = 2πn/L, along the three axes of a spectrum."""
    n = np.fft.ifftshift(np.arange(size) - size // 2)
    return n, n, np.arange(size // 2 + 1)


def derivative(n: np.ndarray, size: int, box_size: float) -> np.ndarray:
    """The factor ik. It is zero at the Nyquist wave number, whose sign is undefined."""
    return np.where(2 * abs(n) == size, 0, 2j * np.pi / box_size * n)


class Fourier(ABC):
    """An FFT engine for one mesh size."""

    def __init__(self, team: Team, size: int) -> None:
        self.team = team
        self.size = size
        self.rows = team.slabs(size)

    @abstractmethod
    def blocks(self, mesh: Mesh, wanted: Wanted = _all) -> Iterator[tuple[slice, Array]]:
        """Transform the mesh, which is lost. Yields local rows and their short-lived block.

        Only the `wanted` blocks are made. They are counted from 0, alike on all ranks.
        """

    @abstractmethod
    def synthesise(self, mesh: Mesh, fill: Callable[[slice, Array], None]) -> None:
        """Set the mesh to the inverse transform of what `fill(local rows, block)` writes."""

    def forward(self, mesh: Mesh) -> Array:
        """The spectrum of the mesh, which is lost."""
        backend = self.team.backend
        shape = (self.size, self.rows.count, self.size // 2 + 1)
        spectrum = backend.borrow(shape, backend.complex)
        for rows, block in self.blocks(mesh):
            backend.copy(block, spectrum[:, rows])
        return spectrum

    def inverse(self, spectrum: Array, mesh: Mesh, *filters: Filter) -> None:
        """Set the mesh to the inverse transform of the filtered spectrum."""

        def fill(rows: slice, block: Array) -> None:
            self.team.backend.copy(spectrum[:, rows], block)
            for filter in filters:
                self.apply(filter, rows, block)

        self.synthesise(mesh, fill)

    def apply(self, filter: Filter, rows: slice, block: Array) -> None:
        """Filter the block of the given local rows, in place."""
        self.team.backend.multiply(block, filter.skipping(self.rows.start + rows.start))

    def gradient_filter(self, axis: int, box_size: float) -> Filter:
        return self.team.backend.filter(
            derivative(n, self.size, box_size) if along == axis else np.ones(len(n))
            for along, n in enumerate(wave_numbers(self.size))
        )

    def convolve(self, mesh: Mesh, filter: Filter) -> None:
        """Filter the mesh, in place."""
        self.inverse(self.forward(mesh), mesh, filter)

    def gradient(self, mesh: Mesh, filter: Filter, box_size: float) -> Iterator[Mesh]:
        """The three components of the filtered mesh's gradient, each valid till the next."""
        spectrum = self.forward(mesh)
        for axis in range(3):
            self.inverse(spectrum, mesh, filter, self.gradient_filter(axis, box_size))
            yield mesh

    def divergence(
        self, mesh: Mesh, fill: Callable[[int], None], filter: Filter, box_size: float
    ) -> None:
        """Set the mesh to the filtered divergence of a field: minus the transpose of `gradient`.

        `fill(axis)` must put that component of the field into the mesh.
        """
        total = None
        for axis in range(3):
            fill(axis)
            total = self.add_up(mesh, self.gradient_filter(axis, box_size), total)
        self.inverse(total, mesh, filter)

    def add_up(self, mesh: Mesh, filter: Filter, total: Array = None) -> Array:
        """The filtered spectrum of the mesh, which is lost, added to `total` if that is given."""
        backend = self.team.backend
        shape = (self.size, self.rows.count, self.size // 2 + 1)
        result = backend.borrow(shape, backend.complex) if total is None else total
        for rows, block in self.blocks(mesh):
            self.apply(filter, rows, block)
            if total is not None:
                block += total[:, rows]
            backend.copy(block, result[:, rows])
        return result


class NativeFourier(Fourier):
    """The back end's own FFTs, in place, under pmsim's transposes."""

    def __init__(self, team: Team, size: int) -> None:
        super().__init__(team, size)
        self._transpose = Transpose(team, (size, size, size // 2 + 1))
        # With no second mesh there is room for longer rounds, and so for fewer waits.
        self._roomy = Transpose(team, self._transpose.shape, LONG_ROUND[team.backend.device])

    def blocks(self, mesh: Mesh, wanted: Wanted = _all) -> Iterator[tuple[slice, Array]]:
        self._begin(mesh)
        for number, round in enumerate(self._transpose.rounds()):
            if not wanted(number):
                continue
            block = self._transpose.collect(mesh.modes, round)
            with self.team.timed("fft"):
                self.team.backend.fft(block, 0)
            yield round.local, block

    def synthesise(self, mesh: Mesh, fill: Callable[[slice, Array], None]) -> None:
        for round in self._transpose.rounds():
            block = self._transpose.block(round)
            fill(round.local, block)
            with self.team.timed("fft"):
                self.team.backend.fft(block, 0, inverse=True)
            self._transpose.distribute(block, round, mesh.modes)
        self._finish(mesh, mesh)

    def convolve(self, mesh: Mesh, filter: Filter) -> None:
        self._begin(mesh)
        with self.team.timed("fft"):
            self._roomy.convolve(mesh.modes, [(filter, mesh.modes)])
        self._finish(mesh, mesh)

    def gradient(self, mesh: Mesh, filter: Filter, box_size: float) -> Iterator[Mesh]:
        """Factors of k_y and k_z commute with the x-transform, so those two share a transpose."""
        component = Mesh(self.team, self.size, mesh.ghosts)
        along_x, along_y, along_z = (self.gradient_filter(axis, box_size) for axis in range(3))
        self._begin(mesh)
        with self.team.timed("fft"):
            self._transpose.convolve(mesh.modes, [(filter, mesh.modes), (along_x, component.modes)])
        for source, last_filter in ((component, None), (mesh, along_y), (mesh, along_z)):
            self._finish(source, component, last_filter)
            yield component

    def _begin(self, mesh: Mesh) -> None:
        with self.team.timed("fft"):
            self.team.backend.to_modes(mesh.cells, mesh.modes, (1, 2))

    def _finish(self, source: Mesh, target: Mesh, filter: Filter | None = None) -> None:
        with self.team.timed("fft"):
            self.team.backend.from_modes(source.modes, target.cells, (1, 2), filter)


class FftwFourier(Fourier):
    """The 3-D FFTs of mpi4py-fft, on the CPU. Its transposes are timed as part of the FFT."""

    def __init__(self, team: Team, size: int) -> None:
        from mpi4py import MPI
        from mpi4py_fft import PFFT
        from mpi4py_fft.pencil import Subcomm

        super().__init__(team, size)
        comm = team.comm.mpi or MPI.COMM_SELF
        grid = Subcomm(comm, [comm.size, 1, 1], reorder=False)  # our slabs are in rank order
        self._plan = PFFT(
            grid,
            (size,) * 3,
            dtype=team.backend.real,
            threads=team.backend.threads,
            planner_effort="FFTW_ESTIMATE",  # a measured plan would change the bits between runs
        )
        weakref.finalize(self, self._plan.destroy).atexit = False  # frees its communicators

    def blocks(self, mesh: Mesh, wanted: Wanted = _all) -> Iterator[tuple[slice, Array]]:
        if not wanted(0):
            return
        with self.team.timed("fft"):
            block = self._plan.forward(mesh.cells, normalize=False)
        yield slice(0, self.rows.count), block

    def synthesise(self, mesh: Mesh, fill: Callable[[slice, Array], None]) -> None:
        fill(slice(0, self.rows.count), self._plan.backward.input_array)
        with self.team.timed("fft"):
            mesh.cells[...] = self._plan.backward(normalize=False)


def fourier(team: Team, size: int) -> Fourier:
    """The team's FFT engine for a size³ mesh."""
    if size not in team.plans:
        fftw = team.engine == "mpi4py-fft" and size >= team.comm.size  # it has no empty slabs
        team.plans[size] = (FftwFourier if fftw else NativeFourier)(team, size)
    return team.plans[size]
