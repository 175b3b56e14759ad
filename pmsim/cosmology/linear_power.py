"""Linear matter power spectra at z = 0: k in h/Mpc, P in (Mpc/h)³."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from .background import HUBBLE_DISTANCE, NEUTRINO_EV, Background

Spectrum: TypeAlias = Callable[[np.ndarray], np.ndarray]
CMB_TEMPERATURE = 2.7255  # K
PIVOT = 0.05  # of A_s, in 1/Mpc
TABLED_K = np.geomspace(1e-4, 1e4, 257)  # at which states and snapshots keep their linear spectrum


def top_hat_rms(spectrum: Spectrum, radii: np.ndarray) -> np.ndarray:
    """The rms linear density in spheres of these radii, in Mpc/h."""
    k = np.geomspace(1e-5, max(1e2, 1e2 / radii.min()), 16384)
    weights = k**3 * spectrum(k)
    windows = (3 * (np.sin(x) - x * np.cos(x)) / x**3 for x in (r * k for r in radii))
    return np.sqrt([np.trapezoid(weights * w**2, np.log(k)) / (2 * np.pi**2) for w in windows])


@lru_cache(maxsize=4)
def sigma8(spectrum: Spectrum) -> float:
    return float(top_hat_rms(spectrum, np.array([8.0]))[0])


def from_table(power: np.ndarray) -> Spectrum:
    """The spectrum with these values at TABLED_K. Beyond them it is 0."""
    logs = np.log(np.maximum(power, 1e-300))
    return lambda k: np.exp(np.interp(np.log(k), np.log(TABLED_K), logs, -np.inf, -np.inf))


def scaled(spectrum: Spectrum, factor: float) -> Spectrum:
    return lambda k: factor * spectrum(k)


def normalised(spectrum: Spectrum, target_sigma8: float) -> Spectrum:
    return scaled(spectrum, (target_sigma8 / sigma8(spectrum)) ** 2)


def with_neutrinos(cold: Spectrum, background: Background, m_nu: float) -> Spectrum:
    """The spectrum of all matter, if three equal neutrinos follow the cold as 1/(1 + k/k_fs)²."""
    if not m_nu:
        return cold
    share = background.omega_nu / background.omega_m
    free_streaming = 0.82 * m_nu / 3  # h/Mpc
    return lambda k: cold(k) * (1 - share + share / (1 + k / free_streaming) ** 2) ** 2


def primordial(A_s: float, n_s: float, alpha_s: float, h: float) -> Spectrum:
    """The power of the curvature perturbation."""
    return running(lambda k: 2 * np.pi**2 * A_s / k**3 * (k * h / PIVOT) ** (n_s - 1), alpha_s, h)


def running(spectrum: Spectrum, alpha_s: float, h: float) -> Spectrum:
    """The spectrum if its primordial slope changes by `alpha_s` for each unit of ln k."""
    if not alpha_s:
        return spectrum
    return lambda k: spectrum(k) * np.exp(alpha_s / 2 * np.log(k * h / PIVOT) ** 2)


def per_unit_A_s(n_s: float, h: float) -> float:
    """The factor from k^n_s·T² to P/A_s, where T = δ/k² for a curvature of 1."""
    return 2 * np.pi**2 * (h / PIVOT) ** (n_s - 1)


def large_scale_transfer(background: Background) -> float:
    """δ/k² today for a curvature of 1, as k → 0, in (Mpc/h)²."""
    return 0.4 * HUBBLE_DISTANCE**2 * background.growth_today / background.omega_m


def interpolated(k: np.ndarray, power: np.ndarray) -> Spectrum:
    """A cubic through ln P against ln k, continued as a power law. The k must ascend."""
    from scipy.interpolate import Akima1DInterpolator

    x = np.log(k)
    y = np.log(power)
    curve = Akima1DInterpolator(x, y)
    low = (y[1] - y[0]) / (x[1] - x[0])
    high = (y[-1] - y[-2]) / (x[-1] - x[-2])
    if not -3 < low < 6:  # that end of the table is faulty
        low = 1.0
    if not high < 1.5:
        high = -3.0

    def spectrum(wanted: np.ndarray) -> np.ndarray:
        at = np.log(wanted)
        inside = np.clip(at, x[0], x[-1])
        return np.exp(curve(inside) + (at - inside) * np.where(at < x[0], low, high))

    return spectrum


def eisenstein_hu(omega_m: float, omega_b: float, h: float, n_s: float) -> Spectrum:
    """k^n_s·T², unnormalised, from the fit with baryon wiggles of Eisenstein & Hu (1998).

    The numbers in the comments are their equations.
    """
    matter = omega_m * h**2
    baryons = omega_b * h**2
    theta = CMB_TEMPERATURE / 2.7
    f_b = omega_b / omega_m
    f_c = 1 - omega_b / omega_m
    z_eq = 2.50e4 * matter / theta**4  # 2
    k_eq = 7.46e-2 * matter / theta**2  # 3, in 1/Mpc like all below
    b1 = 0.313 * matter**-0.419 * (1 + 0.607 * matter**0.674)
    b2 = 0.238 * matter**0.223
    z_drag = 1291 * matter**0.251 / (1 + 0.659 * matter**0.828) * (1 + b1 * baryons**b2)  # 4
    r_drag, r_eq = (31.5e3 * baryons / theta**4 / z for z in (z_drag, z_eq))  # 5

    def fit(q: np.ndarray, alpha: float, beta: float) -> np.ndarray:  # 19, 20
        logarithm = np.log(np.e + 1.8 * beta * q)
        return logarithm / (logarithm + (14.2 / alpha + 386 / (1 + 69.9 * q**1.08)) * q**2)

    if omega_b == 0:
        return lambda k: k**n_s * fit(k * h / (13.41 * k_eq), 1, 1) ** 2

    growth = (np.sqrt(1 + r_drag) + np.sqrt(r_drag + r_eq)) / (1 + np.sqrt(r_eq))
    horizon = 2 / (3 * k_eq) * np.sqrt(6 / r_eq) * np.log(growth)  # 6
    k_silk = 1.6 * baryons**0.52 * matter**0.73 * (1 + (10.4 * matter) ** -0.95)  # 7
    a1 = (46.9 * matter) ** 0.670 * (1 + (32.1 * matter) ** -0.532)
    a2 = (12.0 * matter) ** 0.424 * (1 + (45.0 * matter) ** -0.582)
    alpha_c = a1**-f_b * a2 ** -(f_b**3)  # 11
    c1 = 0.944 / (1 + (458 * matter) ** -0.708)
    c2 = (0.395 * matter) ** -0.0266
    beta_c = 1 / (1 + c1 * (f_c**c2 - 1))  # 12
    y = (1 + z_eq) / (1 + z_drag)
    root = np.sqrt(1 + y)
    g = y * (-6 * root + (2 + 3 * y) * np.log((root + 1) / (root - 1)))  # 15
    alpha_b = 2.07 * k_eq * horizon * (1 + r_drag) ** -0.75 * g  # 14
    beta_node = 8.41 * matter**0.435  # 23
    beta_b = 0.5 + f_b + (3 - 2 * f_b) * np.sqrt((17.2 * matter) ** 2 + 1)  # 24

    def transfer(k: np.ndarray) -> np.ndarray:
        q = k / (13.41 * k_eq)
        ks = k * horizon
        blend = 1 / (1 + (ks / 5.4) ** 4)  # 18
        cold = blend * fit(q, 1, beta_c) + (1 - blend) * fit(q, alpha_c, beta_c)  # 17
        damped = alpha_b / (1 + (beta_b / ks) ** 3) * np.exp(-((k / k_silk) ** 1.4))
        wave = np.sinc(ks / np.cbrt(1 + (beta_node / ks) ** 3) / np.pi)  # 22
        return f_c * cold + f_b * (fit(q, 1, 1) / (1 + (ks / 5.2) ** 2) + damped) * wave  # 16, 21

    return lambda k: k**n_s * transfer(k * h) ** 2


@lru_cache(maxsize=2)  # for a suite of seeds
def camb_table(
    background: Background, omega_b: float, h: float, n_s: float, k_max: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k, and P/A_s from CAMB without and with the neutrinos, whose three masses are equal."""
    try:
        import camb
    except ImportError:
        raise InputError(
            'initial.spectrum = "camb" needs CAMB. Install the `camb` extra, or give a table.'
        ) from None
    k_max = max(1.1 * k_max, 20.0)
    try:
        parameters = camb.set_params(
            H0=100 * h,
            ombh2=omega_b * h**2,
            omch2=(background.omega_cb - omega_b) * h**2,
            omk=background.omega_k,
            mnu=background.omega_nu * NEUTRINO_EV * h**2,
            num_massive_neutrinos=3 if background.omega_nu else 1,
            ns=n_s,
            w=background.w0,
            wa=background.wa,
            dark_energy_model="ppf",
            WantCls=False,
        )
        parameters.set_matter_power(redshifts=[0.0], kmax=k_max * h)
        spectrum = camb.get_results(parameters).get_matter_power_spectrum
        k, _, total = spectrum(1e-4, k_max, 2000)
        cold = (
            spectrum(1e-4, k_max, 2000, "delta_nonu", "delta_nonu")[2]
            if background.omega_nu
            else total
        )
    except (camb.CAMBError, ValueError) as error:
        raise InputError(f"CAMB refuses [cosmology]: {error}") from None
    return k, cold[0] / parameters.InitPower.As, total[0] / parameters.InitPower.As
