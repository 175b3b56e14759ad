"""Power spectra, cross-spectra and the bispectrum. Every rank gets the whole result."""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..parallel.fourier import fourier, wave_numbers
from ..parallel.mesh import Mesh
from ..parallel.team import Team
from .density import Matter, density_modes, mesh_size


class PowerSpectrum(NamedTuple):
    """In shells b ≤ |k|·L/2π < b + 1, from b = 1 to the mesh's Nyquist wave number."""

    k: np.ndarray  # the mean over each shell, h/Mpc
    power: np.ndarray  # (Mpc/h)³
    modes: np.ndarray  # wave vectors in each shell, counting both k and −k
    shot_noise: float  # L³/N³, which is not subtracted: particles from a lattice start with none


class CrossSpectrum(NamedTuple):
    """In the shells of `PowerSpectrum`."""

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
    modes = density_modes(matter, mesh_size(matter, mesh), assignment, resample)
    k, power, count = shell_means(matter.team, matter.box_size, modes, modes)
    matter.team.release()
    return PowerSpectrum(k, power, count, matter.box_size**3 / matter.count)


def cross_spectrum(
    first: Matter, second: Matter, *, mesh: int | None = None, assignment: str = "pcs"
) -> CrossSpectrum:
    """The cross-spectrum of two sets of particles in the same box."""
    if not math.isclose(first.box_size, second.box_size, rel_tol=1e-6):
        raise InputError(f"the boxes differ: {first.box_size} and {second.box_size} Mpc/h.")
    size, team = mesh_size(first, mesh), first.team
    a = density_modes(first, size, assignment, 1)
    team.release()
    b = density_modes(second, size, assignment, 1)
    second.team.release()
    if b.dtype != a.dtype or type(second.team.backend) is not type(team.backend):
        b = team.backend.from_host(second.team.backend.to_host(b), a.dtype)
    (k, cross, count), (_, own, _), (_, other, _) = (
        shell_means(team, first.box_size, *pair) for pair in ((a, b), (a, a), (b, b))
    )
    return CrossSpectrum(k, cross, count, cross / np.sqrt(own * other), own / other)


def bispectrum(
    matter: Matter, *, mesh: int | None = None, bins: int = 12, assignment: str = "pcs"
) -> Bispectrum:
    """The equilateral bispectrum, in even shells up to half the mesh's Nyquist wave number.

    With the default mesh of 2N, that is the particles' Nyquist wave number.
    """
    if bins < 1:
        raise InputError(f"the bispectrum needs at least one bin, not {bins}.")
    team, size = matter.team, mesh_size(matter, mesh)
    backend, fft = team.backend, fourier(team, size)
    modes, field = density_modes(matter, size, assignment, 1), Mesh(team, size)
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
    team: Team, box_size: float, first: Array, second: Array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k, L³·⟨first·second*⟩ and the number of modes, for each shell of two spectra."""
    size = len(first)
    sums = team.backend.bin_modes(first, second, team.slabs(size).start, size)
    product, radius, count = team.comm.sum(sums)[:, 1:]
    k = 2 * np.pi / box_size * radius / count
    return k, box_size**3 * product / count, count.round().astype(np.int64)
