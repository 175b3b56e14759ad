import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from threadpoolctl import threadpool_limits

from pmsim.cosmology.background import EARLIEST, Background


def test_published_values():
    background = Background(0.3)
    today, early = background.growth(1.0), background.growth(1e3 * EARLIEST)
    assert early.a / early.D == pytest.approx(0.7789810, abs=1e-7)
    assert today.f == pytest.approx(0.5127962, abs=1e-7)
    assert pytest.approx(-0.4322702, abs=1e-7) == today.E
    assert pytest.approx(0.06756047, abs=1e-8) == background.growth(1 / 19).D
    assert pytest.approx(0.03469507, abs=1e-8) == background.growth(1 / 37).D


@pytest.mark.parametrize("omega_k", [-0.9, -0.1, 0.2, 0.7])
def test_curved_growth_against_heaths_integral(omega_k):
    def hubble(a):
        return np.sqrt(0.3 / a**3 + omega_k / a**2 + 0.7 - omega_k)

    def heath(a):
        return hubble(a) * quad(lambda b: (b * hubble(b)) ** -3, 0, a, epsrel=1e-12)[0]

    for a in (0.05, 0.4):
        assert pytest.approx(heath(a) / heath(1), rel=1e-8) == Background(0.3, omega_k).growth(a).D


def test_dark_energy_growth_against_the_canonical_equations():
    w0, wa = -0.8, -0.4

    def hubble(a):
        dark = np.exp(3 * quad(lambda b: (1 + w0 + wa * (1 - b)) / b, a, 1)[0])
        return np.sqrt(0.3 / a**3 + 0.7 * dark)

    def rates(a, state):
        return state[1] / (a**3 * hubble(a)), 0.45 * state[0] / (a**2 * hubble(a))

    start = 1e-4, 1e-12 * hubble(1e-4)
    D, F = solve_ivp(rates, (1e-4, 1), start, t_eval=(0.5, 1), rtol=1e-10, atol=1e-16).y
    growth = Background(0.3, 0, w0, wa).growth(0.5)
    assert pytest.approx((D[0] / D[1], F[0] / D[1]), rel=1e-7) == (growth.D, growth.F)


@pytest.mark.parametrize(
    "background", [Background(0.01), Background(0.3, -0.9), Background(0.3, 0, -0.2)]
)
def test_scale_factor_inverts_growth(background):
    for a in (1e-6, 0.1, 0.7, 0.999):
        assert background.scale_factor(background.growth(a).D) == pytest.approx(a, rel=1e-9)


def test_einstein_de_sitter():
    growth = Background(1.0).growth(0.25)
    assert growth[1:] == pytest.approx((0.25, 1, -3 / 7 / 16, -6 / 7 / 4, 0.125))
    assert growth.velocity_unit == pytest.approx(50)


def test_the_bits_do_not_depend_on_the_threads_of_blas():
    def growth(threads):
        with threadpool_limits(threads):
            return Background(0.3).growth(0.3)

    assert growth(1) == growth(2)
