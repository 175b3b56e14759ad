"""Lagrangian perturbation theory to any order: Ψ = Σ Dⁿψₙ, with the transverse part.

Products are formed on a grid of 3N/2, and each order is cut back to the lattice's modes. That grid
never exists whole: fields are kept transformed along x only, and finished a few planes at a time.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ..backend import Array
from ..force.sheet import triple_product
from ..parallel.fourier import derivative, wave_numbers
from ..parallel.lattice import Lattice
from ..parallel.slabs import length
from ..parallel.transpose import Transpose, rows_per_round
from .linear import pull_filter, vector_field

CYCLIC = ((0, 1, 2), (1, 2, 0), (2, 0, 1))


def lpt_terms(lattice: Lattice, delta: Array, order: int) -> Iterator[Array]:
    """ψ₁, ψ₂, ... up to `order`, as vector fields in Mpc/h, from the spectrum of the linear δ."""
    grid = _FineGrid(lattice)
    lower: list[list[tuple[Array, Array]]] = []
    for n in range(1, order + 1):
        if n == 1:
            modes = [_pull(lattice, delta, axis) for axis in range(3)]
        else:
            sources = grid.sources(lower)
            if n == order:
                lower.clear()
            modes = _solve(lattice, [grid.coarsen(sources.pop(0)) for _ in range(len(sources))])
        yield vector_field(lattice, [(spectrum,) for spectrum in modes])
        if n < order:
            lower.append([grid.refine(modes.pop(0)) for _ in range(3)])


def _products(gradients: list[Array]) -> list[Array]:
    """div ψₙ and, from third order, curl ψₙ, given G[a − 1][i][j] = ∂ψₐ,ᵢ/∂qⱼ for all a < n."""
    n = len(gradients) + 1

    def weight(*orders: int) -> float:
        return ((3 - n) / 2 - sum(order**2 for order in orders)) / ((n + 1.5) * (n - 1))

    divergence, curl = 0.0, [0.0, 0.0, 0.0]
    for a in range(1, n // 2 + 1):  # the pairs (a, b) and (b, a) contribute alike
        b = n - a
        first, second = gradients[a - 1], gradients[b - 1]
        minors = sum(
            first[i][i] * second[j][j] - first[i][j] * second[j][i]
            for i, j in product(range(3), repeat=2)
            if i != j
        )
        divergence += minors * (weight(a, b) * (0.5 if a == b else 1.0))
        for i, j, k in CYCLIC if a != b else ():
            twist = sum(f[j] * s[k] - f[k] * s[j] for f, s in zip(first, second, strict=True))
            curl[i] += twist * ((b - a) / n)
    for a, b, c in product(range(1, n), repeat=3):
        if a + b + c == n:
            rows = gradients[a - 1][0], gradients[b - 1][1], gradients[c - 1][2]
            divergence += triple_product(*rows) * weight(a, b, c)
    return [divergence, *curl] if n > 2 else [divergence]


def _pull(lattice: Lattice, spectrum: Array, axis: int) -> Array:
    out = spectrum.copy()
    lattice.team.backend.multiply(out, pull_filter(lattice, axis).skipping(lattice.slabs.start))
    return out


def _solve(lattice: Lattice, sources: list[Array]) -> list[Array]:
    """ψ = (−ik·div + ik × curl)/k²."""
    divergence, *curl = sources
    divergence *= -1
    modes = [_pull(lattice, divergence, axis) for axis in range(3)]
    for i, j, k in CYCLIC if curl else ():
        modes[i] += _pull(lattice, curl[k], j)
        modes[i] -= _pull(lattice, curl[j], k)
    return modes


class _FineGrid:
    """Half-way fields are real in x and modes in y and z: (fine planes, side, side//2)."""

    def __init__(self, lattice: Lattice) -> None:
        self.backend, side = lattice.team.backend, lattice.side
        self.side, self.size, self.half = side, 3 * side // 2, side // 2
        self.transpose = Transpose(lattice.team, (self.size, side, self.half))
        self.shape = (self.transpose.planes.count, side, self.half)
        # The positive and the negative wave numbers, without Nyquist, on either grid.
        self.kept = slice(0, self.half), slice(1 - self.half, None)
        slopes = [derivative(n, self.size, lattice.box_size) for n in wave_numbers(self.size)]
        ones = np.ones(self.size)
        self.along = [
            self.backend.filter(slopes[a] if a == axis else ones for a in range(3))
            for axis in range(3)
        ]

    def refine(self, spectrum: Array) -> tuple[Array, Array]:
        """A field and its x-derivative, half-way."""
        backend = self.backend
        value, slope = (backend.xp.empty(self.shape, backend.complex) for _ in range(2))
        for round, target in product(self.transpose.rounds(), (value, slope)):
            block = self.transpose.block(round)
            block.fill(0)
            for kept in self.kept:
                block[kept] = spectrum[kept, round.local, : self.half]
            if target is slope:
                backend.multiply(block, self.along[0])
            backend.fft(block, 0, inverse=True)
            self.transpose.distribute(block, round, target)
        return value, slope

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

    def sources(self, lower: list[list[tuple[Array, Array]]]) -> list[Array]:
        """The next order's `_products`, half-way, from the refined components of all lower ones."""
        backend, planes = self.backend, self.transpose.planes
        plane_bytes = 9 * len(lower) * self.size**2 * backend.real.itemsize
        step = rows_per_round(planes.thickest, plane_bytes, backend.block_bytes)
        count = 4 if len(lower) > 1 else 1
        sources = [backend.xp.zeros(self.shape, backend.complex) for _ in range(count)]
        for batch in filter(length, planes.batches(step)):
            shape = (length(batch), self.size, self.size)
            gradients = backend.scratch("gradients", (len(lower), 3, 3, *shape), backend.real)
            modes = backend.scratch("planes", (*shape[:2], self.size // 2 + 1), backend.complex)
            modes.fill(0)
            for (a, term), i, j in product(enumerate(lower), range(3), range(3)):
                value, slope = term[i]
                for kept in self.kept:
                    modes[:, kept, : self.half] = (value if j else slope)[batch, kept]
                backend.from_modes(modes, gradients[a, i, j], (1, 2), self.along[j] if j else None)
            for source, field in zip(sources, _products(list(gradients)), strict=True):
                backend.to_modes(field, modes, (1, 2))
                for kept in self.kept:
                    source[batch, kept] = modes[:, kept, : self.half]
        return sources
