"""The linear density at z = 0, as a spectrum δ with δ(q) = Σ δ·exp(ik·q).

Its mean and its three Nyquist planes are zero.
"""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ..backend import Array, Filter
from ..cosmology.linear_power import Spectrum
from ..mesh.fourier import derivative, fourier, wave_numbers
from ..mesh.mesh import Mesh
from ..parallel.lattice import Lattice
from ..parallel.slabs import clip, length

PlaneReader = Callable[[slice], np.ndarray]
"""Gives some x-planes of a field of shape (side, side, side)."""


Noise = Callable[[Array, Array, Array], Array]
"""Gives unit complex Gaussians for wave numbers of the shapes (x, 1, 1), (y, 1) and (z,)."""


def drawn_modes(lattice: Lattice, noise: Noise) -> Array:
    """The spectrum of white noise, with ⟨|w|²⟩ = 1."""
    backend = lattice.team.backend
    side = lattice.side
    white = backend.borrow((side, lattice.slabs.count, side // 2 + 1), backend.complex)

    def draw(planes: slice, *numbers: Array) -> None:
        white[planes] = noise(*numbers)

    for_modes(lattice, draw)
    return white


def given_modes(lattice: Lattice, noise: PlaneReader) -> Array:
    """The spectrum of unit white noise in real space, with ⟨|w|²⟩ = 1."""
    return trimmed(lattice, _transformed(lattice, noise), lattice.side**-1.5)


def fix_amplitudes(lattice: Lattice, white: Array) -> None:
    def fix(planes: slice, *_: Array) -> None:
        white[planes] = white[planes] / lattice.team.backend.xp.maximum(abs(white[planes]), 1e-30)

    for_modes(lattice, fix)


def pull_back_fixed(lattice: Lattice, white: Array, cotangent: Array) -> None:
    """The adjoint of `fix_amplitudes`, in place: only a change of phase gets through."""

    def project(planes: slice, *_: Array) -> None:
        size = lattice.team.backend.xp.maximum(abs(white[planes]), 1e-30)
        unit = white[planes] / size
        cotangent[planes] = (
            cotangent[planes] - unit * (unit.conj() * cotangent[planes]).real
        ) / size

    for_modes(lattice, project)


def scale_radially(lattice: Lattice, modes: Array, table: np.ndarray) -> Array:
    """Multiply each mode by table[|n|²], and zero the mean and the Nyquist planes. In place."""
    factors = lattice.team.backend.from_host(table, lattice.team.backend.real)

    def scale(planes: slice, nx: Array, ny: Array, nz: Array) -> None:
        modes[planes] *= factors[nx**2 + ny**2 + nz**2]

    for_modes(lattice, scale)
    return trimmed(lattice, modes, 1.0)


def for_modes(lattice: Lattice, work: Callable[[slice, Array, Array, Array], None]) -> None:
    """Call `work` with a few x-planes of this rank's spectrum at a time, and their wave numbers."""
    backend = lattice.team.backend
    nx, ny, nz = (backend.from_host(n, np.int64) for n in wave_numbers(lattice.side))
    nx = nx[:, None, None]
    ny = ny[lattice.slabs.local, None]

    def work_on(part: slice) -> None:
        room = backend.block_bytes * length(part) // lattice.side  # this thread's share
        step = max(room // (64 * len(ny) * len(nz)), 1)
        for start in range(part.start, part.stop, step):
            planes = clip(start, step, part.stop)
            work(planes, nx[planes], ny, nz)

    backend.for_parts(work_on, lattice.side)


def sums_by_radius(lattice: Lattice, first: Array, second: Array) -> np.ndarray:
    """Σ Re(first*·second) over all modes of each |n|², stored or not."""
    sums = np.zeros(3 * (lattice.side // 2) ** 2 + 1)
    lock = threading.Lock()
    to_host = lattice.team.backend.to_host

    def add(planes: slice, nx: Array, ny: Array, nz: Array) -> None:
        twice = np.where(to_host(nz), 2, 1)
        products = to_host((first[planes].conj() * second[planes]).real) * twice
        found = np.bincount(to_host(nx**2 + ny**2 + nz**2).ravel(), products.ravel(), len(sums))
        with lock:
            sums[:] += found

    for_modes(lattice, add)
    return lattice.team.comm.sum(sums)


def wave_numbers_by_radius(side: int, box_size: float) -> np.ndarray:
    """The k in h/Mpc of each whole number |n|²."""
    return 2 * np.pi / box_size * np.sqrt(np.arange(3 * (side // 2) ** 2 + 1))


def given_density(lattice: Lattice, density: PlaneReader) -> Array:
    """The spectrum of a linear density in real space."""
    return trimmed(lattice, _transformed(lattice, density), lattice.side**-3.0)


@lru_cache(maxsize=4)  # for a suite of seeds
def expected_rms(spectrum: Spectrum, side: int, box_size: float, cutoff: str) -> float:
    """The rms of the linear density, averaged over realisations."""
    half = side // 2
    samples = 48
    if half <= samples:
        n = np.arange(half, dtype=float)
        weights = np.where(n == 0, 1.0, 2.0)
    else:  # so many modes are as good as a continuum
        width = (half - 0.5) / samples
        n = (np.arange(samples) + 0.5) * width
        weights = np.full(samples, 2 * width)
    i, j = np.triu_indices(len(n))  # the modes (j, i, k) are the same
    radius = np.sqrt((n[i] ** 2 + n[j] ** 2)[:, None] + n**2)
    count = (weights[i] * weights[j] * (1 + (i != j)))[:, None] * weights
    kept = (radius > 0) & ((radius <= half) | (cutoff == "cube"))
    power = spectrum(2 * np.pi / box_size * radius[kept])
    return float(np.sqrt(np.sum(count[kept] * power) / box_size**3))


def zeldovich(lattice: Lattice, delta: Array) -> Array:
    """ψ₁ = ikδ/k² on the lattice, in Mpc/h."""
    return vector_field(lattice, [(delta, displacement_filter(lattice, axis)) for axis in range(3)])


def pull_back_zeldovich(lattice: Lattice, cotangent: Array) -> Array:
    """The adjoint of `zeldovich`: the spectrum G with dL = Re Σ G*·dδ, from ∂L/∂ψ₁."""
    mesh = Mesh(lattice.team, lattice.side)
    total = None
    for axis in range(3):
        lattice.team.backend.copy(cotangent[axis], mesh.cells)
        total = fourier(lattice.team, lattice.side).add_up(
            mesh, displacement_filter(lattice, axis), total
        )
    return trimmed(lattice, total, -1.0)


def vector_field(lattice: Lattice, components: Sequence[tuple[Array, ...]]) -> Array:
    """A field on the lattice from each component's spectrum, followed by any filters for it."""
    field = lattice.zeros()
    mesh = Mesh(lattice.team, lattice.side)
    for axis, (spectrum, *filters) in enumerate(components):
        fourier(lattice.team, lattice.side).inverse(spectrum, mesh, *filters)
        lattice.team.backend.copy(mesh.cells, field[axis])
    del mesh
    lattice.team.release()
    return field


def displacement_filter(lattice: Lattice, axis: int) -> Filter:
    """ik/k² along one axis."""
    side = lattice.side
    box_size = lattice.box_size
    numbers = wave_numbers(lattice.side)
    factors = [np.ones(side)] * 3
    factors[axis] = derivative(numbers[axis], side, box_size)
    return lattice.team.backend.filter(factors, [(2 * np.pi / box_size * n) ** 2 for n in numbers])


def amplitudes(spectrum: Spectrum, side: int, box_size: float, cutoff: str) -> np.ndarray:
    """√(P/L³) for each whole number |n|²."""
    table = np.zeros(3 * (side // 2) ** 2 + 1)
    stop = (side // 2) ** 2 + 1 if cutoff == "sphere" else len(table)
    for start in range(1, stop, 1 << 16):
        part = clip(start, 1 << 16, stop)
        k = 2 * np.pi / box_size * np.sqrt(np.arange(part.start, part.stop))
        table[part] = np.sqrt(spectrum(k) / box_size**3)
    return table


def _transformed(lattice: Lattice, read: PlaneReader) -> Array:
    team = lattice.team
    start = lattice.slabs.start
    mesh = Mesh(team, lattice.side)
    with team.comm.together():
        for planes in lattice.batches():
            values = read(slice(start + planes.start, start + planes.stop))
            mesh.cells[planes] = team.backend.from_host(values, team.backend.real)
    return fourier(team, lattice.side).forward(mesh)


def trimmed(lattice: Lattice, delta: Array, factor: float) -> Array:
    """Scale the spectrum, and zero its mean and its Nyquist planes."""
    backend = lattice.team.backend
    x, y, z = (2 * abs(n) < lattice.side for n in wave_numbers(lattice.side))
    backend.multiply(delta, backend.filter([factor * x, y[lattice.slabs.local], z]))
    if lattice.slabs.start == 0:
        delta[0, 0, 0] = 0
    return delta
