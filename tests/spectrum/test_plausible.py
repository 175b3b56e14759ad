"""Tables that say nothing of themselves are judged by their numbers. CAMB makes them."""

from functools import cache

import camb
import numpy as np
import pytest

import pmsim

from ..support.helpers import config

COSMOLOGIES = {
    "Planck": {"omega_m": 0.316, "omega_b": 0.049, "h": 0.673, "n_s": 0.966},
    "far": {"omega_m": 0.2, "omega_b": 0.06, "h": 0.8, "n_s": 1.1},
}


@cache
def tables(name):
    """k, and the linear and the non-linear P at z = 0 and 1."""
    omega_m, omega_b, h, n_s = COSMOLOGIES[name].values()
    densities = {"ombh2": omega_b * h**2, "omch2": (omega_m - omega_b) * h**2, "mnu": 0}
    given = camb.set_params(
        H0=100 * h, ns=n_s, redshifts=[1, 0], kmax=3, WantCls=False, **densities
    )
    results = camb.get_results(given)
    k, _, linear = results.get_matter_power_spectrum(1e-4, 3, 300)
    results.Params.NonLinear = "NonLinear_pk"
    results.calc_power_spectra(results.Params)
    return k, linear, results.get_matter_power_spectrum(1e-4, 3, 300)[2]


def start(name, k, power, **initial):
    settings = config(8, cosmology=COSMOLOGIES[name] | {"sigma8": 0.8}, initial=initial)
    return pmsim.Simulation(settings, spectrum=(k, power))


@pytest.mark.parametrize("name", COSMOLOGIES)
@pytest.mark.parametrize("z", [0, 1])
def test_a_non_linear_table_is_refused(name, z):
    k, linear, non_linear = tables(name)
    assert not start(name, k, linear[z], spectrum_redshift=z).plan.start.diagnostics.warnings
    for rows in (k > 0, k < 1, k > 0.01):
        with pytest.raises(pmsim.InputError, match=r"non-linear.*spectrum_check = false"):
            start(name, k[rows], non_linear[z][rows], spectrum_redshift=z)


@pytest.mark.parametrize("name", COSMOLOGIES)
def test_a_table_without_h_must_say_so(name):
    k, (power, _), _ = tables(name)
    h = COSMOLOGIES[name]["h"]
    with pytest.raises(pmsim.InputError, match="spectrum_units"):
        start(name, k * h, power / h**3)
    settled = start(name, k * h, power / h**3, spectrum_units="1/Mpc").linear_power(k[50:], 0)
    assert settled == pytest.approx(start(name, k, power).linear_power(k[50:], 0), rel=1e-6)


def test_so_must_a_transfer_function():
    k, (power, _), _ = tables("Planck")
    transfer = np.sqrt(power / k ** COSMOLOGIES["Planck"]["n_s"])
    keys = {"spectrum_format": "camb-transfer"}
    assert start("Planck", k, transfer, **keys).linear_power(k, 0).all()
    with pytest.raises(pmsim.InputError, match="spectrum_units"):
        start("Planck", k * COSMOLOGIES["Planck"]["h"], transfer, **keys)


def test_unusual_spectra_run():
    k, (power, _), _ = tables("Planck")
    for factor, keys in (((1 + k**2) ** -4, {}), (1 + 9 * k**2, {"spectrum_check": False})):
        found = start("Planck", k, power * factor, **keys).linear_power(k, 0) / (power * factor)
        assert np.ptp(found) < 1e-6 * found.mean()
