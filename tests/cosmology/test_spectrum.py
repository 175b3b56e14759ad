import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import spherical_jn

import pmsim
from pmsim.cosmology.linear_power import eisenstein_hu, normalised

from ..support.helpers import config


def test_sigma8_by_quadrature():
    spectrum = normalised(eisenstein_hu(0.3, 0.049, 0.6711, 0.9624), 0.8)

    def integrand(k):
        return k**2 * spectrum(k) * (3 * spherical_jn(1, 8 * k) / (8 * k)) ** 2 / (2 * np.pi**2)

    assert quad(integrand, 1e-6, 30, limit=1000)[0] == pytest.approx(0.64, rel=1e-4)


def test_eisenstein_hu_follows_camb_and_its_wiggles():
    k = np.geomspace(0.01, 2, 200)
    fit, camb = (
        pmsim.Simulation(config(initial__spectrum=name)).linear_power(k, 0)
        for name in ("eisenstein-hu", "CAMB")
    )
    assert fit == pytest.approx(camb, rel=0.05)

    def wiggles(power):
        band = (k > 0.04) & (k < 0.3)
        x, y = np.log(k[band]), np.log(power[band])
        return y - np.polyval(np.polyfit(x, y, 3), x)

    assert np.corrcoef(wiggles(fit), wiggles(camb))[0, 1] > 0.9


def test_the_fit_is_continuous_as_baryons_vanish():
    k = np.geomspace(1e-3, 10, 20)
    none, few = (eisenstein_hu(0.3, omega_b, 0.7, 1)(k) for omega_b in (0, 1e-7))
    assert none == pytest.approx(few, rel=1e-3)
