"""Products of gradients without aliasing, on a grid of 3N/2.

That grid never exists whole: fields are kept transformed along x only, and are finished a few
planes at a time.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from ..backend import Array
from ..mesh.fourier import derivative, wave_numbers
from ..mesh.transpose import Transpose
from ..parallel.lattice import Lattice
from ..parallel.slabs import length, rows_per_round

HalfWay = tuple[Array, Array]  # a scalar field and its x-derivative


class FineGrid:
    """Half-way fields are real in x and modes in y and z: (fine planes, side, side//2)."""

    def __init__(self, lattice: Lattice) -> None:
        self.backend = lattice.team.backend
        side = lattice.side
        self.side = side
        self.size = 3 * side // 2
        self.half = side // 2
        self.transpose = Transpose(lattice.team, (self.size, side, self.half))
        self.shape = (self.transpose.planes.count, side, self.half)
        # The positive and the negative wave numbers, without Nyquist, on either grid.
        self.kept = slice(0, self.half), slice(1 - self.half, None)
        factors = [derivative(n, self.size, lattice.box_size) for n in wave_numbers(self.size)]
        ones = np.ones(self.size)
        self.along = [
            self.backend.filter(factors[a] if a == axis else ones for a in range(3))
            for axis in range(3)
        ]

    def refine(self, spectrum: Array) -> HalfWay:
        """A field and its x-derivative, half-way."""
        backend = self.backend
        value, d_dx = (backend.xp.empty(self.shape, backend.complex) for _ in range(2))
        for round, target in product(self.transpose.rounds(), (value, d_dx)):
            block = self.transpose.block(round)
            block.fill(0)
            for kept in self.kept:
                block[kept] = spectrum[kept, round.local, : self.half]
            if target is d_dx:
                backend.multiply(block, self.along[0])
            backend.fft(block, 0, inverse=True)
            self.transpose.distribute(block, round, target)
        return value, d_dx

    def coarsen(self, field: Array) -> Array:
        """The lattice's spectrum of a half-way field."""
        backend = self.backend
        shape = (self.side, self.transpose.rows.count, self.half + 1)
        spectrum = backend.xp.zeros(shape, backend.complex)
        for round in self.transpose.rounds():
            block = self.transpose.collect(field, round)
            backend.fft(block, 0)
            for kept in self.kept:
                spectrum[kept, round.local, : self.half] = block[kept] * self.size**-3.0
        return spectrum

    def product(self, first: Array, second: Array) -> Array:
        """The lattice's spectrum of the product of two fields, which may be the same."""
        backend = self.backend
        spectra = [first] if first is second else [first, second]
        fields = [self.refine(spectrum)[0] for spectrum in spectra]
        for batch, reals, modes in self._batches((len(fields),)):
            for field, real in zip(fields, reals, strict=True):
                self._spread(field[batch], modes)
                backend.from_modes(modes, real, (1, 2))
            reals[0] *= reals[-1]
            backend.to_modes(reals[0], modes, (1, 2))
            self._keep(modes, fields[0][batch])
        return self.coarsen(fields[0])

    def products(
        self, fields: list[list[HalfWay]], combine: Callable[[list[Array]], list[Array]], count: int
    ) -> list[Array]:
        """The `count` half-way fields that `combine` makes of G[a][i][j] = ∂ⱼ fields[a][i]."""
        backend = self.backend
        results = [backend.xp.zeros(self.shape, backend.complex) for _ in range(count)]
        for batch, gradients, modes in self._batches((len(fields), 3, 3)):
            for (a, term), i, j in product(enumerate(fields), range(3), range(3)):
                value, d_dx = term[i]
                self._spread((value if j else d_dx)[batch], modes)
                backend.from_modes(modes, gradients[a, i, j], (1, 2), self.along[j] if j else None)
            for result, field in zip(results, combine(list(gradients)), strict=True):
                backend.to_modes(field, modes, (1, 2))
                self._keep(modes, result[batch])
        return results

    def _batches(self, fields: tuple[int, ...]) -> Iterator[tuple[slice, Array, Array]]:
        """A few fine planes at a time, with room for real fields there, and zeroed modes."""
        backend = self.backend
        planes = self.transpose.planes
        plane_bytes = math.prod(fields) * self.size**2 * backend.real.itemsize
        step = rows_per_round(planes.thickest, plane_bytes, backend.block_bytes)
        real = backend.borrow((math.prod(fields) * step * self.size**2,), backend.real)
        for batch in filter(length, planes.batches(step)):
            shape = (*fields, length(batch), self.size, self.size)
            modes = backend.borrow((length(batch), self.size, self.size // 2 + 1), backend.complex)
            modes.fill(0)
            yield batch, real[: math.prod(shape)].reshape(shape), modes

    def _spread(self, coarse: Array, fine: Array) -> None:
        for kept in self.kept:
            fine[:, kept, : self.half] = coarse[:, kept]

    def _keep(self, fine: Array, coarse: Array) -> None:
        for kept in self.kept:
            coarse[:, kept] = fine[:, kept, : self.half]
