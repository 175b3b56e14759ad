"""Slow, plain solutions that share no code with pmsim."""

from itertools import product

import numpy as np
from scipy.special import erfc, gammainc

from .helpers import sites

WINDOWS = {
    "ngp": lambda x: 1.0 * ((x > -0.5) & (x <= 0.5)),
    "cic": lambda x: np.maximum(1 - abs(x), 0),
    "tsc": lambda x: np.where(abs(x) < 0.5, 0.75 - x**2, 0.5 * np.maximum(1.5 - abs(x), 0) ** 2),
    "pcs": lambda x: np.where(
        abs(x) < 1, (4 - 6 * x**2 + 3 * abs(x) ** 3) / 6, np.maximum(2 - abs(x), 0) ** 3 / 6
    ),
}
SHIFTS = {
    1: [(0, 0, 0)],
    2: [(0, 0, 0), (1, 1, 1)],
    4: [(0, 0, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1)],
    8: list(product((0, 1), repeat=3)),
}


def sheet(psi, size, resample):
    """The positions of all copies, by summing Ψ's Fourier series at the finer sites."""
    side = len(psi)
    n, fine = np.fft.fftfreq(side, 1 / side), np.arange(side * resample) / (side * resample)
    waves = np.exp(2j * np.pi * np.outer(fine, n))
    waves[:, side // 2] = waves[:, side // 2].real
    modes = np.fft.fftn(psi, axes=(0, 1, 2)) / side**3
    moved = np.einsum("ai,bj,ck,ijkx->abcx", waves, waves, waves, modes, optimize=True).real
    return (sites(side * resample, size) + moved).reshape(-1, 3)


def assignment_matrices(cells, mesh, assignment):
    """For each axis, the weight (particle, cell)."""
    distance = (np.arange(mesh) - cells[..., None] + mesh / 2) % mesh - mesh / 2
    return np.moveaxis(WINDOWS[assignment](distance), 1, 0)


def pm_force(psi, size, mesh, assignment, resample, interlace, deconvolve, gradient):
    targets, sources = sheet(psi, size, 1), sheet(psi, size, resample)
    angle = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(mesh)] * 3, indexing="ij")
    k2 = sum(a**2 for a in angle)
    k2[0, 0, 0] = np.inf
    order = list(WINDOWS).index(assignment) + 1
    window = np.prod(np.sinc(np.array(angle) / (2 * np.pi)), axis=0) ** (2 * order * deconvolve)
    slope = {
        "spectral": lambda a: np.where(np.isclose(abs(a), np.pi), 0, a),
        "fd2": np.sin,
        "fd4": lambda a: (8 * np.sin(a) - np.sin(2 * a)) / 6,
    }[gradient]
    total = np.zeros_like(targets)
    for shift in np.array(SHIFTS[interlace]) / 2:
        give = assignment_matrices(sources * mesh / size - shift, mesh, assignment)
        take = assignment_matrices(targets * mesh / size - shift, mesh, assignment)
        delta = np.fft.fftn(np.einsum("pi,pj,pk->ijk", *give) * mesh**3 / len(sources))
        for axis in range(3):
            field = np.fft.ifftn(1j * slope(angle[axis]) * delta / k2 / window).real * size / mesh
            total[:, axis] += np.einsum("ijk,pi,pj,pk->p", field, *take, optimize=True)
    return total.reshape(psi.shape) / interlace


def fourier_sum(positions, size, largest):
    """δ(k) = mean exp(−ik·x) for −largest ≤ n ≤ largest, with the wave vectors."""
    k = 2 * np.pi / size * np.arange(-largest, largest + 1)
    x, y, z = (np.exp(-1j * np.outer(along, k)) for along in positions.T)
    delta = ((x[:, :, None] * y[:, None, :]).reshape(len(x), -1).T @ z).reshape([len(k)] * 3)
    return delta / len(positions), np.array(np.meshgrid(k, k, k, indexing="ij"))


def fourier_force(sources, targets, size, largest, smoothing=0.0):
    delta, k = fourier_sum(sources, size, largest)
    k2 = (k**2).sum(axis=0)
    potential = delta * np.exp(-k2 * smoothing**2 / 2) / np.where(k2 > 0, k2, np.inf)
    waves = [np.exp(1j * np.outer(along, k[2, 0, 0])) for along in targets.T]
    return np.einsum("aijk,pi,pj,pk->pa", 1j * k * potential, *waves, optimize=True).real


def ewald_force(positions, targets, size):
    """The periodic force between point masses, to about 1e-6."""
    split = size / 11
    total = fourier_force(positions, targets, size, 10, split)
    for n, target in enumerate(targets):
        towards = (positions - target + size / 2) % size - size / 2
        r = np.linalg.norm(towards, axis=1)
        towards, r = towards[r > 1e-12], r[r > 1e-12]
        u = r / (np.sqrt(2) * split)
        pull = (erfc(u) + 2 / np.sqrt(np.pi) * u * np.exp(-(u**2))) / r**3
        total[n] += size**3 / len(positions) / (4 * np.pi) * pull @ towards
    return total


def first_bin(x, size, weights=None, total=None):
    """P₀ and P₂ along z of the 26 longest waves, by a direct sum."""
    weights = np.ones(len(x)) if weights is None else weights
    n = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1).T[np.arange(27) != 13]
    power = (
        size**3 * abs(weights @ np.exp(2j * np.pi / size * x @ n.T) / (total or weights.sum())) ** 2
    )
    return power.mean(), (power * 2.5 * (3 * n[:, 2] ** 2 / (n**2).sum(1) - 1)).mean()


def short_range_sum(psi, size, scale, softening):
    """Softened Newton less a Gaussian cloud, over the pairs that are within range."""
    x = (sites(len(psi), size) + psi).reshape(-1, 3)
    towards = (x - x[:, None] + size / 2) % size - size / 2
    r, h = np.maximum(np.linalg.norm(towards, axis=-1), 1e-9), 35 / 16 * softening
    newton = np.where(r < h, (35 - 42 * (r / h) ** 2 + 15 * (r / h) ** 4) / (8 * h**3), r**-3)
    strength = (newton - gammainc(1.5, r**2 / (2 * scale**2)) / r**3) * (r < 3.2 * scale)
    accelerations = np.einsum("ij,ijx->ix", strength, towards) * size**3 / len(x) / (4 * np.pi)
    return accelerations.reshape(psi.shape)
