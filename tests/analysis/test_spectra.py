from itertools import product

import numpy as np
import pytest

import pmsim

from ..support.helpers import config, displacements, sites
from ..support.reference import assignment_matrices, fourier_sum, sheet

pytestmark = pytest.mark.any_ranks


def evolved(device="cpu", seed=1):
    settings = config(12, 40, time__steps=3, compute__device=device, initial__seed=seed)
    state = pmsim.Simulation(settings).run()
    return state, state.gather(state.local_positions()).reshape(-1, 3)


def bin_means(values, k, k_bins):
    k_bin = np.floor(np.linalg.norm(k, axis=0) * 40 / (2 * np.pi) + 1e-9)
    return np.array([values[k_bin == b].mean() for b in k_bins])


def test_power_against_a_direct_sum(device):
    state, positions = evolved(device)
    delta, k = fourier_sum(positions, 40, 12)
    result = pmsim.power_spectrum(state, mesh=48)
    expected = bin_means(40**3 * abs(delta) ** 2, k, range(1, 13))
    assert result.power[:12] == pytest.approx(expected, rel=1e-3)
    assert result.k[:12] == pytest.approx(bin_means(np.linalg.norm(k, axis=0), k, range(1, 13)))
    assert result.shot_noise == pytest.approx((40 / 12) ** 3)


@pytest.mark.parametrize("mesh", [12, 15])
def test_each_mode_is_counted_once(mesh, device):
    n = np.fft.fftfreq(mesh, 1 / mesh).round()
    k_bins = np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n**2).astype(int)
    modes = pmsim.power_spectrum(evolved(device)[0], mesh=mesh).modes
    assert modes.tolist() == np.bincount(k_bins.ravel())[1 : mesh // 2 + 1].tolist()


def test_cross_spectrum_against_a_direct_sum(device):
    (first, x), (second, y) = evolved(device), evolved(seed=2)
    (a, k), (b, _) = fourier_sum(x, 40, 6), fourier_sum(y, 40, 6)
    pairs = ((a, b), (a, a), (b, b))
    cross, own, other = (bin_means((u * v.conj()).real, k, range(1, 7)) for u, v in pairs)
    result = pmsim.cross_spectrum(first, second, mesh=48)
    assert result.correlation[:6] == pytest.approx(cross / np.sqrt(own * other), abs=1e-4)
    assert result.ratio[:6] == pytest.approx(own / other, rel=1e-3)
    assert result.power[:6] == pytest.approx(40**3 * cross, rel=1e-2)


def test_bispectrum_against_a_sum_over_triangles(device):
    state, positions = evolved(device)
    delta, _ = fourier_sum(positions, 40, 4)
    result = pmsim.bispectrum(state, mesh=48, bins=12)
    for radius in (1, 2, 3):
        k_bin = [
            n for n in product(range(-4, 5), repeat=3) if abs(np.linalg.norm(n) - radius) < 0.5
        ]
        modes = {n: delta[tuple(np.add(n, 4))] for n in k_bin}
        thirds = (
            (a, b, tuple(-u - v for u, v in zip(a, b, strict=True))) for a in k_bin for b in k_bin
        )
        products = [modes[a] * modes[b] * modes[c] for a, b, c in thirds if c in modes]
        assert result.triangles[radius - 1] == len(products)
        assert result.k[radius - 1] == pytest.approx(2 * np.pi / 40 * radius)
        assert result.bispectrum[radius - 1] == pytest.approx(
            40**6 * np.mean(products).real, rel=1e-3
        )


@pytest.mark.system
def test_power_against_pylians():
    import MAS_library
    import Pk_library

    state, positions = evolved()
    density = np.zeros((64,) * 3, np.float32)
    MAS_library.MA(positions.astype(np.float32), density, 40.0, "PCS")
    theirs = Pk_library.Pk(density / density.mean() - 1, 40.0, 0, "PCS", 1, verbose=False)
    ours = pmsim.power_spectrum(state, mesh=64)
    assert ours.k[:16] == pytest.approx(theirs.k3D[:16], rel=1e-5)
    assert ours.modes[:16] == pytest.approx(2 * theirs.Nmodes3D[:16])
    assert ours.power[:16] == pytest.approx(theirs.Pk[:16, 0], rel=2e-3)


@pytest.mark.parametrize("resample", [1, 3])
def test_density_slice(resample, device):
    state, _ = evolved(device)
    points = sheet(displacements(state), 40, resample)
    x, y, z = assignment_matrices(points * 20 / 40, 20, "cic")
    expected = np.einsum("p,pj,pk->jk", x[:, [19, 0]].mean(axis=1), y, z) * 20**3 / len(points)
    image = pmsim.density_slice(state, mesh=20, position=38, thickness=4, resample=resample)
    assert image == pytest.approx(expected)


def test_lagrangian_diagnostics_on_waves(device):
    base, k = evolved(device)[0], 2 * np.pi / 40
    x, y, z = np.moveaxis(k * sites(12, 40)[base.local_planes], -1, 0)
    psi, zero = np.stack([np.sin(x), 2 * np.sin(2 * z), np.sin(y)], axis=-1), 0 * x
    unit = 100 * 0.5127962
    state = base.copy(psi, unit * np.stack([zero, np.sin(x), zero], axis=-1))
    volume = (1 + k * np.cos(x)) * (1 - 4 * k**2 * np.cos(2 * z) * np.cos(y))
    assert pmsim.jacobian(state) == pytest.approx(volume)
    curl = np.stack([zero, 4 * k**2 * np.cos(2 * z) * np.cos(x), -k * np.cos(x)], axis=-1)
    assert pmsim.cauchy_invariants(state) == pytest.approx(curl, abs=1e-7)

    other = state.copy(psi * [1, 0, 1])
    assert pmsim.residual(state, other) == pytest.approx(np.sqrt(2))
    spectrum = pmsim.residual_spectrum(state, other)
    assert spectrum.power * spectrum.modes / 40**3 == pytest.approx([0, 2, 0, 0, 0, 0], abs=1e-12)
    spectrum = pmsim.residual_spectrum(state, field="velocity")
    assert spectrum.power[0] * spectrum.modes[0] / 40**3 == pytest.approx(unit**2 / 2)


@pytest.mark.parametrize("whole", [1, 150_000])
def test_a_spectrum_in_parts_is_the_same(whole, device, monkeypatch):
    state = pmsim.Simulation(config(time__steps=2, compute__device=device)).run()
    state.team.backend.block_bytes = 1 << 13
    expected = pmsim.multipoles(state, mesh=31)
    monkeypatch.setattr("pmsim.analysis.density.KEPT_WHOLE", whole)
    for found, right in zip(pmsim.multipoles(state, mesh=31), expected, strict=True):
        assert found == pytest.approx(right, rel=1e-10)
