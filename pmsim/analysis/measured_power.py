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
    """A power spectrum in bins of k, as `power_spectrum` returns it.

    Bin b holds the modes with b ≤ |k|·L/2π < b + 1, where L is the box's size. The bins run from b
    = 1 to the Nyquist wave number of the mesh.

    Attributes
    ----------
    k : ndarray, shape (bins,)
        The mean wave number of each bin's modes, in h/Mpc.
    power : ndarray, shape (bins,)
        P(k) in (Mpc/h)³.
    modes : ndarray, shape (bins,)
        The number of wave vectors in each bin, counting both k and −k.
    shot_noise : float
        The Poisson shot noise in (Mpc/h)³. It is not subtracted, because particles that start on a
        lattice have none until they have mixed.

    Examples
    --------
    >>> points = np.random.default_rng(0).uniform(0, 100, (1000, 3))
    >>> spectrum = pmsim.power_spectrum(pmsim.Catalogue(points, 100))
    >>> print(spectrum.shot_noise)
    1000.0
    """

    k: np.ndarray
    power: np.ndarray
    modes: np.ndarray
    shot_noise: float


class Multipoles(NamedTuple):
    """The multipoles of the power spectrum in redshift space, as `multipoles` returns them.

    Attributes
    ----------
    k : ndarray, shape (bins,)
        The mean wave number of each bin, in h/Mpc. The bins are those of `PowerSpectrum`.
    P0, P2, P4 : ndarray, shape (bins,)
        The monopole, the quadrupole and the hexadecapole, in (Mpc/h)³.
    modes : ndarray, shape (bins,)
        The number of wave vectors in each bin, counting both k and −k.
    shot_noise : float
        The Poisson shot noise in (Mpc/h)³, which is not subtracted from `P0`.

    Examples
    --------
    >>> points = np.random.default_rng(0).uniform(0, 100, (1000, 3))
    >>> poles = pmsim.multipoles(pmsim.Catalogue(points, 100), mesh=16)
    >>> (poles.P0 - poles.shot_noise).shape
    (8,)
    """

    k: np.ndarray
    P0: np.ndarray
    P2: np.ndarray
    P4: np.ndarray
    modes: np.ndarray
    shot_noise: float


class Bias(NamedTuple):
    """The bias of some tracers in bins of k, as `bias` returns it.

    Attributes
    ----------
    k : ndarray, shape (bins,)
        The mean wave number of each bin, in h/Mpc.
    bias : ndarray, shape (bins,)
        The cross power of the tracers with the matter, divided by the matter's own power.
    modes : ndarray, shape (bins,)
        The number of wave vectors in each bin.
    large_scale : float
        The mean of `bias` over the modes up to `k_max`.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> round(pmsim.bias(state, state).large_scale, 3)
    1.0
    """

    k: np.ndarray
    bias: np.ndarray
    modes: np.ndarray
    large_scale: float


class CrossSpectrum(NamedTuple):
    """The cross-spectrum of two sets of points, as `cross_spectrum` returns it.

    Attributes
    ----------
    k : ndarray, shape (bins,)
        The mean wave number of each bin, in h/Mpc. The bins are those of `PowerSpectrum`.
    power : ndarray, shape (bins,)
        The cross power P₁₂, in (Mpc/h)³.
    modes : ndarray, shape (bins,)
        The number of wave vectors in each bin.
    correlation : ndarray, shape (bins,)
        The cross-correlation coefficient P₁₂/√(P₁P₂).
    ratio : ndarray, shape (bins,)
        P₁/P₂, the first set's power divided by the second's.

    Examples
    --------
    >>> points = pmsim.Catalogue(np.random.default_rng(0).uniform(0, 100, (1000, 3)), 100)
    >>> np.allclose(pmsim.cross_spectrum(points, points).correlation, 1)
    True
    """

    k: np.ndarray
    power: np.ndarray
    modes: np.ndarray
    correlation: np.ndarray
    ratio: np.ndarray


class Bispectrum(NamedTuple):
    """The equilateral bispectrum in bins of k, as `bispectrum` returns it.

    Attributes
    ----------
    k : ndarray, shape (bins,)
        The middle of each bin, in h/Mpc.
    bispectrum : ndarray, shape (bins,)
        B(k, k, k) in (Mpc/h)⁶. Shot noise is not subtracted.
    triangles : ndarray, shape (bins,)
        The number of ordered triples of wave vectors in each bin that close to a triangle.

    Examples
    --------
    >>> points = pmsim.Catalogue(np.random.default_rng(0).uniform(0, 100, (1000, 3)), 100)
    >>> pmsim.bispectrum(points, mesh=16, bins=4).triangles.shape
    (4,)
    """

    k: np.ndarray
    bispectrum: np.ndarray
    triangles: np.ndarray


def power_spectrum(
    matter: Matter, *, mesh: int | None = None, assignment: str = "pcs", resample: int = 1
) -> PowerSpectrum:
    """Measure the power spectrum in real space.

    The density is assigned to two interlaced meshes (Sefusatti et al. 2016), and the window of the
    assignment is divided out.

    Parameters
    ----------
    matter : State, Snapshot, Halos, Subhalos or Catalogue
        The points to measure.
    mesh : int, optional
        The number of cells on each side. The default is two for each mean spacing of the points.
    assignment : {"pcs", "tsc", "cic", "ngp"}, default "pcs"
        The mass-assignment scheme.
    resample : int, default 1
        The number of interpolated copies of each particle along each axis. More than 1 needs
        particles that began on a lattice, and is right only before shell crossing.

    Returns
    -------
    PowerSpectrum
        `k` in h/Mpc, `power` in (Mpc/h)³ and `modes`, each with one entry for each bin of width
        2π/L, and the `shot_noise`, which is not subtracted.

    Raises
    ------
    InputError
        If an argument is invalid, or the mesh does not fit in memory.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> spectrum = pmsim.power_spectrum(state)
    >>> print(spectrum.k[:3].round(3))
    [0.044 0.075 0.107]
    """
    size = mesh_size(matter, mesh)
    resample = whole("resample", resample, 1, 64)
    blocks = density_blocks(matter, size, window_for(assignment), resample, line_of_sight=None)
    k, powers, count = _own_power(matter, size, blocks, axis=None)
    return PowerSpectrum(k, powers[0], count, matter.shot_noise)


def multipoles(
    matter: Matter, *, axis: int | str = "z", mesh: int | None = None, assignment: str = "pcs"
) -> Multipoles:
    """Measure the monopole, quadrupole and hexadecapole of the power in redshift space.

    The observer is far away along one axis of the box, so each point moves by v/(aH) along that
    axis. The points of a `Catalogue` without velocities are taken to be in redshift space already.

    Parameters
    ----------
    matter : State, Snapshot, Halos, Subhalos or Catalogue
        The points to measure.
    axis : {"x", "y", "z"} or int, default "z"
        The line of sight.
    mesh : int, optional
        The number of cells on each side. The default is two for each mean spacing of the points.
    assignment : {"pcs", "tsc", "cic", "ngp"}, default "pcs"
        The mass-assignment scheme.

    Returns
    -------
    Multipoles
        `k` in h/Mpc, and `P0`, `P2` and `P4` in (Mpc/h)³, with one entry for each bin of width
        2π/L. The `shot_noise` is not subtracted.

    Examples
    --------
    Infall towards dense regions raises the monopole above the power in real space.

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> poles = pmsim.multipoles(state, axis="z")
    >>> print(poles.P0[0] > pmsim.power_spectrum(state).power[0])
    True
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
    """The `bin_means` of one spectrum with itself, from its `density_blocks`."""
    team = matter.team
    sums = np.zeros((5, size // 2 + 1))
    for row, block in blocks:
        sums += team.backend.bin_modes(block, block, row=row, size=size, axis=axis or 0)
        del block
    team.release()
    return _means_of(team.comm.sum(sums), matter.box_size, axis)


def bias(tracers: Matter, matter: Matter, *, k_max: float = 0.1, mesh: int | None = None) -> Bias:
    """Measure the bias of halos or galaxies from their cross-spectrum with the matter.

    Unlike the tracers' own power spectrum, the cross-spectrum has no shot noise.

    Parameters
    ----------
    tracers : Halos, Subhalos or Catalogue
        The points whose bias is wanted.
    matter : State, Snapshot or Catalogue
        The matter in the same box at the same time.
    k_max : float, default 0.1
        The largest wave number in the mean on large scales, in h/Mpc. The first bin always counts.
    mesh : int, optional
        The number of cells on each side. The default is one for each mean spacing of `matter`.

    Returns
    -------
    Bias
        The `bias` in each bin of `k`, and its mean up to `k_max` as `large_scale`.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 64, "particles": 32})
    >>> state = pmsim.Simulation(config).run()
    >>> halos = pmsim.find_halos(state)
    >>> pmsim.bias(halos, state).large_scale > 1
    True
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
    """Measure the cross-spectrum of two sets of points in the same box.

    Parameters
    ----------
    first, second : State, Snapshot, Halos, Subhalos or Catalogue
        The two sets of points.
    mesh : int, optional
        The number of cells on each side. The default is two for each mean spacing of `first`.
    assignment : {"pcs", "tsc", "cic", "ngp"}, default "pcs"
        The mass-assignment scheme.

    Returns
    -------
    CrossSpectrum
        `k` in h/Mpc, the cross `power` in (Mpc/h)³, the `correlation` coefficient, and the `ratio`
        of the two sets' own spectra.

    Examples
    --------
    On large scales, second-order perturbation theory follows the simulation closely.

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> simulation = pmsim.Simulation(config)
    >>> cross = pmsim.cross_spectrum(simulation.run(), simulation.lpt(2, redshift=0))
    >>> print(cross.correlation[0].round(2))
    1.0
    """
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
        bin_means(team, first.box_size, *pair) for pair in ((a, b), (a, a), (b, b))
    )
    return CrossSpectrum(
        k, power=cross, modes=count, correlation=cross / np.sqrt(own * other), ratio=own / other
    )


def bispectrum(
    matter: Matter, *, mesh: int | None = None, bins: int = 12, assignment: str = "pcs"
) -> Bispectrum:
    """Measure the bispectrum of equilateral triangles.

    The bins are even in k, and end at half the Nyquist wave number of the mesh. With the default
    mesh, that is the Nyquist wave number of the particles.

    Parameters
    ----------
    matter : State, Snapshot, Halos, Subhalos or Catalogue
        The points to measure.
    mesh : int, optional
        The number of cells on each side. The default is two for each mean spacing of the points.
    bins : int, default 12
        The number of bins. There are fewer if the mesh is too coarse for so many.
    assignment : {"pcs", "tsc", "cic", "ngp"}, default "pcs"
        The mass-assignment scheme.

    Returns
    -------
    Bispectrum
        `k` in h/Mpc, the `bispectrum` in (Mpc/h)⁶ with its shot noise, and the number of
        `triangles`, each with one entry for each bin.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> pmsim.bispectrum(state, bins=4).bispectrum.shape
    (4,)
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
        """The sum of source(k₁)·source(k₂)·source(k₃) over closed triangles in the k bin."""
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


def bin_means(
    team: Team, box_size: float, first: Array, second: Array, axis: int | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k, L³·⟨first·second*⟩ and the number of modes, for each k bin of two spectra.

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
