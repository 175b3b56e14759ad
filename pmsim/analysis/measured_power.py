"""Power spectra, multipoles, bias and the bispectrum. Every rank gets the whole result."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arguments import axis_number, number, whole
from ..backend import Array
from ..errors import InputError
from ..mesh.fourier import fourier, wave_numbers
from ..mesh.mesh import Mesh
from ..parallel.team import Team
from ..particles.catalogue import Catalogue
from ..particles.matter import Matter, require_matter
from .density import density_blocks, density_modes, mesh_size, window_for


class PowerSpectrum(NamedTuple):
    """P(k) in shells b ≤ |k|·L/2π < b + 1, from b = 1 to the mesh's Nyquist wave number."""

    k: np.ndarray  # the mean over each shell, h/Mpc
    power: np.ndarray  # (Mpc/h)³
    modes: np.ndarray  # wave vectors in each shell, counting both k and −k
    shot_noise: float  # L³/N³, which is not subtracted: particles from a lattice start with none


class Multipoles(NamedTuple):
    """The power's multipoles in redshift space, in (Mpc/h)³ and the shells of `PowerSpectrum`."""

    k: np.ndarray
    P0: np.ndarray
    P2: np.ndarray
    P4: np.ndarray
    modes: np.ndarray
    shot_noise: float  # not subtracted from P0


class Bias(NamedTuple):
    k: np.ndarray
    bias: np.ndarray  # the cross power with the matter over the matter's power
    modes: np.ndarray
    large_scale: float  # its mean over the modes up to `k_max`


class CrossSpectrum(NamedTuple):
    """The cross-spectrum of two sets of points, in the shells of `PowerSpectrum`."""

    k: np.ndarray
    power: np.ndarray  # the cross power, (Mpc/h)³
    modes: np.ndarray
    correlation: np.ndarray  # P₁₂/√(P₁P₂)
    ratio: np.ndarray  # P₁/P₂


class Bispectrum(NamedTuple):
    k: np.ndarray  # the middle of each shell, h/Mpc
    bispectrum: np.ndarray  # (Mpc/h)⁶, shot noise included
    triangles: np.ndarray  # closed, ordered triples of wave vectors in each shell


def power_spectrum(
    matter: Matter, *, mesh: int | None = None, assignment: str = "pcs", resample: int = 1
) -> PowerSpectrum:
    """The matter power spectrum, interlaced and deconvolved. `mesh` defaults to 2N per side."""
    size = mesh_size(matter, mesh)
    resample = whole("resample", resample, 1, 64)
    blocks = density_blocks(matter, size, window_for(assignment), resample, line_of_sight=None)
    k, powers, count = _own_power(matter, size, blocks, axis=None)
    return PowerSpectrum(k, powers[0], count, matter.shot_noise)


def multipoles(
    matter: Matter, *, axis: int | str = "z", mesh: int | None = None, assignment: str = "pcs"
) -> Multipoles:
    """P₀, P₂ and P₄ in redshift space, seen from far away along an axis.

    The points of a `Catalogue` without velocities are taken to be in redshift space already.
    """
    size = mesh_size(matter, mesh)
    axis = axis_number(axis)
    is_moved = type(matter) is Catalogue and not matter.has_velocities
    sight = None if is_moved else axis
    blocks = density_blocks(matter, size, window_for(assignment), resample=1, line_of_sight=sight)
    k, (P0, P2, P4), count = _own_power(matter, size, blocks, axis)
    return Multipoles(k, P0, P2, P4, modes=count, shot_noise=matter.shot_noise)


def _own_power(
    matter: Matter, size: int, blocks: Iterator[tuple[int, Array]], axis: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `shell_means` of one spectrum with itself, from its `density_blocks`."""
    team = matter.team
    sums = np.zeros((5, size // 2 + 1))
    for row, block in blocks:
        sums += team.backend.bin_modes(block, block, row=row, size=size, axis=axis or 0)
        del block
    team.release()
    return _means_of(team.comm.sum(sums), matter.box_size, axis)


def bias(tracers: Matter, matter: Matter, *, k_max: float = 0.1, mesh: int | None = None) -> Bias:
    """The bias of halos or galaxies, from their cross-spectrum, which has no shot noise.

    `mesh` defaults to the matter's N per side. The first shell counts however low `k_max` is.
    """
    require_matter("tracers", tracers)
    k_max = number("k_max", k_max, 0, "h/Mpc")
    size = mesh_size(matter, mesh, copies=0)
    cross = cross_spectrum(matter, tracers, mesh=size if mesh else max(size // 2, 8))
    ratio = cross.correlation / np.sqrt(cross.ratio)
    large = cross.k <= max(k_max, cross.k[0])
    return Bias(cross.k, ratio, cross.modes, float(np.average(ratio, weights=cross.modes * large)))


def cross_spectrum(
    first: Matter, second: Matter, *, mesh: int | None = None, assignment: str = "pcs"
) -> CrossSpectrum:
    """The cross-spectrum of two sets of particles in the same box."""
    require_matter("first", first)
    require_matter("second", second)
    if first.team.comm.size != second.team.comm.size:
        raise InputError("the two are spread over different ranks. Give both the same comm.")
    if not math.isclose(first.box_size, second.box_size, rel_tol=1e-6):
        raise InputError(f"the boxes differ: {first.box_size} and {second.box_size} Mpc/h.")
    size = mesh_size(first, mesh, copies=3)
    team = first.team
    window = window_for(assignment)
    a = density_modes(first, size, window)
    team.release()
    b = density_modes(second, size, window)
    second.team.release()
    if b.dtype != a.dtype or type(second.team.backend) is not type(team.backend):
        b = team.backend.from_host(second.team.backend.to_host(b), a.dtype)
    (k, (cross,), count), (_, (own,), _), (_, (other,), _) = (
        shell_means(team, first.box_size, *pair) for pair in ((a, b), (a, a), (b, b))
    )
    return CrossSpectrum(
        k, power=cross, modes=count, correlation=cross / np.sqrt(own * other), ratio=own / other
    )


def bispectrum(
    matter: Matter, *, mesh: int | None = None, bins: int = 12, assignment: str = "pcs"
) -> Bispectrum:
    """The equilateral bispectrum, in even shells up to half the mesh's Nyquist wave number.

    With the default mesh of 2N, that is the particles' Nyquist wave number.
    """
    size = mesh_size(matter, mesh, copies=2)
    bins = whole("bins", bins, 1, 10_000)
    team = matter.team
    backend = team.backend
    fft = fourier(team, size)
    modes = density_modes(matter, size, window_for(assignment))
    field = Mesh(team, size)
    nx, ny, nz = (backend.from_host(n**2, np.int64) for n in wave_numbers(size))
    ny = ny[fft.rows.local]

    def fill(low: float, high: float, source: Array, rows: slice, block: Array) -> None:
        squared = nx[:, None, None] + ny[rows, None] + nz
        inside = (squared >= low**2) & (squared < high**2)
        block[...] = inside if source is None else inside * source[:, rows]

    def mean_cube(low: float, high: float, source: Array) -> float:
        """The sum of source(k₁)·source(k₂)·source(k₃) over closed triangles in the shell."""
        fft.synthesise(field, partial(fill, low, high, source))
        planes = (plane.astype(np.float64) for plane in field.cells)
        return float(team.comm.sum(sum((float((p * p * p).sum()) for p in planes), 0.0))) / size**3

    rows = []
    for low, high in pairwise(np.unique(np.linspace(0, size // 4, bins + 1).round()) + 0.5):
        triangles = round(mean_cube(float(low), float(high), None))
        value = matter.box_size**6 * mean_cube(float(low), float(high), modes) / triangles
        rows.append((np.pi * (low + high) / matter.box_size, value, triangles))
    team.release()
    return Bispectrum(*map(np.array, zip(*rows, strict=True)))


def shell_means(
    team: Team, box_size: float, first: Array, second: Array, axis: int | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k, L³·⟨first·second*⟩ and the number of modes, for each shell of two spectra.

    The power has one row, or with an `axis` one for each of the multipoles 0, 2 and 4 about it.
    """
    size = len(first)
    sums = team.backend.bin_modes(
        first, second, row=team.slabs(size).start, size=size, axis=axis or 0
    )
    return _means_of(team.comm.sum(sums), box_size, axis)


def _means_of(
    sums: np.ndarray, box_size: float, axis: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, radius, power, by_mu2, by_mu4 = sums[:, 1:]
    poles = [power, 5 * (3 * by_mu2 - power) / 2, 9 * (35 * by_mu4 - 30 * by_mu2 + 3 * power) / 8]
    powers = box_size**3 * np.array(poles[: 1 if axis is None else 3]) / count
    return 2 * np.pi / box_size * radius / count, powers, count.round().astype(np.int64)
