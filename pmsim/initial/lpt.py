"""Lagrangian perturbation theory to any order: Ψ = Σ Dⁿψₙ, with the transverse part.

Products are formed on the fine grid, and each order is cut back to the lattice's modes.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product

from ..backend import Array
from ..mesh.sheet import triple_product
from ..parallel.lattice import Lattice
from .density_modes import displacement_filter, vector_field
from .fine_grid import FineGrid, HalfWay

CYCLIC = ((0, 1, 2), (1, 2, 0), (2, 0, 1))


def lpt_terms(lattice: Lattice, delta: Array, order: int, friction: float = 1.5) -> Iterator[Array]:
    """ψ₁, ψ₂, ... up to `order`, as vector fields in Mpc/h, from the spectrum of the linear δ.

    `friction` is the background's `early_friction`.
    """
    grid = FineGrid(lattice)
    lower: list[list[HalfWay]] = []
    for n in range(1, order + 1):
        if n == 1:
            modes = [_displacement(lattice, delta, axis) for axis in range(3)]
        else:
            sources = grid.products(lower, partial(_products, friction), count=4 if n > 2 else 1)
            if n == order:
                lower.clear()
            modes = _solve(lattice, [grid.coarsen(sources.pop(0)) for _ in range(len(sources))])
        yield vector_field(lattice, [(spectrum,) for spectrum in modes])
        if n < order:
            lower.append([grid.refine(modes.pop(0)) for _ in range(3)])


def _products(friction: float, gradients: list[Array]) -> list[Array]:
    """div ψₙ and, from third order, curl ψₙ, given G[a − 1][i][j] = ∂ψₐ,ᵢ/∂qⱼ for all a < n."""
    n = len(gradients) + 1

    def weight(*orders: int) -> float:
        return (friction - (friction - 1) * n - sum(order**2 for order in orders)) / (
            (n + friction) * (n - 1)
        )

    divergence = 0.0
    curl = [0.0, 0.0, 0.0]
    for a in range(1, n // 2 + 1):  # the pairs (a, b) and (b, a) contribute alike
        b = n - a
        first = gradients[a - 1]
        second = gradients[b - 1]
        minors = sum(
            first[i][i] * second[j][j] - first[i][j] * second[j][i]
            for i, j in product(range(3), repeat=2)
            if i != j
        )
        divergence += minors * (weight(a, b) * (0.5 if a == b else 1.0))
        for i, j, k in CYCLIC if a != b else ():
            curl[i] += cauchy_term(first, second, j, k) * ((b - a) / n)
    for a, b, c in product(range(1, n), repeat=3):
        if a + b + c == n:
            rows = gradients[a - 1][0], gradients[b - 1][1], gradients[c - 1][2]
            divergence += triple_product(*rows) * weight(a, b, c)
    return [divergence, *curl] if n > 2 else [divergence]


def cauchy_term(first: Array, second: Array, j: int, k: int) -> Array:
    """Σₗ (∂ⱼuₗ ∂ₖvₗ − ∂ₖuₗ ∂ⱼvₗ), from the gradients of u and v."""
    return sum(u[j] * v[k] - u[k] * v[j] for u, v in zip(first, second, strict=True))


def _displacement(lattice: Lattice, spectrum: Array, axis: int) -> Array:
    out = spectrum.copy()
    lattice.team.backend.multiply(
        out, displacement_filter(lattice, axis).skipping(lattice.slabs.start)
    )
    return out


def _solve(lattice: Lattice, sources: list[Array]) -> list[Array]:
    """ψ = (−ik·div + ik × curl)/k²."""
    divergence, *curl = sources
    divergence *= -1
    modes = [_displacement(lattice, divergence, axis) for axis in range(3)]
    for i, j, k in CYCLIC if curl else ():
        modes[i] += _displacement(lattice, curl[k], j)
        modes[i] -= _displacement(lattice, curl[j], k)
    return modes
