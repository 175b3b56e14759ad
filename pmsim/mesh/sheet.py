"""Resample the dark-matter sheet: interpolate Ψ between the lattice sites by its Fourier series.

This follows List, Hahn & Rampf (arXiv:2309.10865).
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..backend import Array, ParticleSet
from ..parallel.lattice import Lattice
from .fourier import derivative, wave_numbers
from .transpose import Transpose

Response = Callable[[np.ndarray], np.ndarray]
"""A real filter along one axis: its complex factor for each whole wave number."""


def sheet_copies(lattice: Lattice, psi: Array, resample: int) -> Iterator[ParticleSet]:
    """Yield all resample³ shifted copies of the particles, in pieces.

    The sheet moves along one axis at a time. Only x needs a whole slab and other ranks; y and z
    take a few planes while those are in the cache. So memory does not grow with `resample`.
    """
    if resample == 1:
        yield lattice.particles(psi)
        return

    phases = [m / resample for m in range(resample)]
    for x in phases:
        slab = shifted(lattice, psi, 0, x)
        for planes in lattice.batches():
            for z in phases:
                batch = shifted(lattice, slab[:, planes], 2, z)
                for y in phases:
                    yield lattice.particles(shifted(lattice, batch, 1, y), planes.start, (x, y, z))
                del batch  # so that the next one can have its memory
        del slab


def pull_back_copies(
    lattice: Lattice,
    psi: Array,
    resample: int,
    add_gradient: Callable[[ParticleSet, Array], None],
    out: Array,
) -> None:
    """The adjoint of `sheet_copies`. The transpose of a shift is the shift back.

    `add_gradient(particles, field)` adds ∂L/∂(each copy's position) to a field.
    `out` gains ∂L/∂Ψ.
    """
    if resample == 1:
        return add_gradient(lattice.particles(psi), out)
    phases = [m / resample for m in range(resample)]
    zeros = lattice.team.backend.xp.zeros
    for x in phases:
        slab = shifted(lattice, psi, 0, x)
        of_slab = lattice.zeros() if x else out
        for planes in lattice.batches():
            for z in phases:
                batch = shifted(lattice, slab[:, planes], 2, z)
                of_batch = zeros(batch.shape, batch.dtype)
                for y in phases:
                    particles = lattice.particles(
                        shifted(lattice, batch, 1, y), planes.start, (x, y, z)
                    )
                    of_copy = zeros(batch.shape, batch.dtype) if y else of_batch
                    add_gradient(particles, of_copy)
                    if y:
                        of_batch += shifted(lattice, of_copy, 1, -y)
                of_slab[:, planes] += shifted(lattice, of_batch, 2, -z)
        del slab, batch
        if x:
            out += shifted(lattice, of_slab, 0, -x)


def shifted(lattice: Lattice, field: Array, axis: int, phase: float) -> Array:
    """A vector field at `phase` spacings further along one axis."""

    def response(n: np.ndarray) -> np.ndarray:
        turn = np.exp(2j * np.pi * n * phase / lattice.side)
        return np.where(2 * abs(n) == lattice.side, turn.real, turn)  # Nyquist stays real

    with lattice.team.timed("sheet"):
        return filtered(lattice, field, axis, response) if phase else field


def determinants(lattice: Lattice, psi: Array) -> Iterator[tuple[slice, Array]]:
    """det(1 + ∇Ψ), in batches of planes."""

    def differentiate(n: np.ndarray) -> np.ndarray:
        return derivative(n, lattice.side, lattice.box_size)

    along_x = filtered(lattice, psi, 0, differentiate)
    for planes in lattice.batches():
        along_y = filtered(lattice, psi[:, planes], 1, differentiate)
        along_z = filtered(lattice, psi[:, planes], 2, differentiate)
        gradient = along_x[:, planes], along_y, along_z
        for axis in range(3):
            gradient[axis][axis] += 1
        yield planes, triple_product(*gradient)


def has_folded(lattice: Lattice, psi: Array) -> bool:
    """Whether streams have crossed anywhere, on any rank."""
    with lattice.team.timed("sheet"):
        folds = [bool((volume <= 0).any()) for _, volume in determinants(lattice, psi)]
        return lattice.team.comm.any(any(folds))


def triple_product(a: Array, b: Array, c: Array) -> Array:
    """a · (b × c), for vectors whose components are along the first axis."""
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


def filtered(lattice: Lattice, field: Array, axis: int, response: Response) -> Array:
    """A vector field filtered along one axis, in a work array.

    Along x this is collective and takes the whole slab. Along y and z any planes will do.
    """
    backend = lattice.team.backend
    side = lattice.side
    out = backend.borrow(field.shape, backend.real)
    factors = [np.ones(side)] * 3
    factors[axis] = response(wave_numbers(side)[axis]) / side
    filter = backend.filter(factors)

    for source, target in zip(field, out, strict=True):
        if axis == 2:
            shape = (len(source), side, side // 2 + 1)
            modes = backend.borrow(shape, backend.complex)
            backend.to_modes(source, modes, (2,))
            backend.from_modes(modes, target, (2,), filter)
            continue
        # The filter is real, so neighbours in z can travel together as one complex number.
        pairs = source.view(backend.complex)
        results = [(filter, target.view(backend.complex))]
        if axis == 1:
            backend.convolve(pairs, 1, results)
        else:
            Transpose(lattice.team, (side, side, side // 2)).convolve(pairs, results)
    return out
