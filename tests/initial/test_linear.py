import numpy as np
import pytest

import pmsim
from pmsim.initial.density_modes import expected_rms
from pmsim.particles.state import to_sites

from ..support.helpers import config, error

pytestmark = pytest.mark.any_ranks


def linear_modes(side=16, size=500.0, noise=None, **changes):
    """δ = −div Π at a = 0, by NumPy's FFT, with |n| and the input spectrum there."""
    simulation = pmsim.Simulation(config(side, size, **changes), noise=noise)
    state = simulation.state
    pi = np.fft.fftn(state.gather(to_sites(state.team, state.pi)), axes=(0, 1, 2)) / side**3
    n = np.stack(np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 3, indexing="ij"), axis=-1)
    radius = np.linalg.norm(n, axis=-1)
    alive = (radius > 0) & (abs(n).max(axis=-1) < side / 2)
    power = np.where(alive, simulation.linear_power(2 * np.pi / size * radius.clip(1), 0), 0)
    return -2j * np.pi / size * (n * pi).sum(axis=-1), radius, power / size**3


def test_fixed_amplitudes_are_the_spectrum(device):
    delta, _, power = linear_modes(initial__fixed=True, compute__device=device)
    assert abs(delta) ** 2 == pytest.approx(power, rel=1e-9, abs=1e-25)


def test_modes_are_independent_gaussians_with_the_input_power():
    delta, radius, power = linear_modes(48)
    white = np.divide(delta, np.sqrt(power), out=np.zeros_like(delta), where=power > 0)
    for low in range(0, 40, 4):
        k_bin = white[(power > 0) & (radius > low) & (radius <= low + 4)]
        assert np.mean(abs(k_bin) ** 2) == pytest.approx(1, abs=4 * np.sqrt(2 / len(k_bin)))
    assert np.mean(abs(white[power > 0]) ** 4) == pytest.approx(2, abs=0.08)
    assert abs(np.mean(white**2)) < 0.02
    for axis in range(3):
        assert abs(np.mean(white * np.roll(white, 1, axis).conj())) < 0.02
    other = linear_modes(48, initial__seed=2)[0]
    assert abs(np.mean(white * np.exp(-1j * np.angle(other)))) < 0.02


def test_a_finer_lattice_keeps_the_coarse_modes():
    kept = np.ix_(*[np.arange(-7, 8)] * 3)
    assert error(linear_modes(24)[0][kept], linear_modes(16)[0][kept]) < 1e-13


def test_inverted_and_sphere():
    delta, radius, _ = linear_modes()
    assert error(linear_modes(initial__inverted=True)[0], -delta) < 1e-13
    assert error(linear_modes(initial__cutoff="sphere")[0], delta * (radius <= 8)) < 1e-13


def test_given_noise_is_coloured(device):
    noise = np.random.default_rng(1).standard_normal((16, 16, 16))
    delta, _, power = linear_modes(noise=noise, compute__device=device)
    assert error(delta, np.fft.fftn(noise, norm="ortho") * np.sqrt(power)) < 1e-12


@pytest.mark.parametrize("side", [16, 100])
def test_expected_rms_is_the_sum_over_modes(side):
    n = np.arange(1 - side // 2, side // 2)
    k = 2 * np.pi / 200 * np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n**2)
    exact = np.sqrt(np.sum(1 / k[k > 0]) / 200**3)
    assert expected_rms(lambda k: 1 / k, side, 200, "cube") == pytest.approx(exact, rel=1e-3)
