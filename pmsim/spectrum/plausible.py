"""Compares a table's numbers with the linear spectrum of the run's own cosmology.

That catches a non-linear table, or one in 1/Mpc, which says nothing of the kind in words.
"""

import math

import numpy as np

from ..config.cosmology import Cosmology
from ..cosmology.linear_power import Spectrum, eisenstein_hu, interpolated, running

TURNOVER = (0.003, 0.15)  # h/Mpc: where P(k) has its peak and wiggles, and is nearly linear today
PIVOT = (0.04, 0.1)  # h/Mpc: where the amplitudes are matched, for the test of small scales
HIGHEST_K = 10.0  # h/Mpc
GOOD_FIT = 0.06  # the rms in ln P within which Eisenstein and Hu's fit describes a table
MARGIN = 0.15  # in ln P, for the errors of that fit
STEEPEST = 0.25  # the most by which another linear spectrum's slope is expected to exceed ours
SAMPLES = 80


def expected_shape(cosmology: Cosmology) -> Spectrum:
    """The linear spectrum without its amplitude, and with a rough step for massive neutrinos."""
    fit = eisenstein_hu(cosmology.omega_m, cosmology.omega_b, cosmology.h, cosmology.n_s)
    shape = running(fit, cosmology.alpha_s, cosmology.h)
    step = -6 * cosmology.background.omega_nu / cosmology.omega_m  # in ln P of the cold matter
    middle = 0.1 * math.sqrt(cosmology.m_nu)  # h/Mpc
    return lambda k: shape(k) * np.exp(step * k / (k + middle))


def fault_of_units(k: np.ndarray, power: np.ndarray, cosmology: Cosmology) -> str | None:
    """Words on a table whose turnover and wiggles lie a factor h from where they should."""
    table = interpolated(k, power)
    shape = expected_shape(cosmology)
    at = _within(k, TURNOVER[0], 2 * TURNOVER[1])
    if at[-1] < 10 * at[0] or at[0] > 0.02:
        return None
    stretches = np.geomspace(0.4, 1.6, 71)
    misfits = [_scatter(at, np.log(table(at) / shape(at / s)), degree=1) for s in stretches]
    best = stretches[np.argmin(misfits)]
    is_nearer_to_h = abs(math.log(best / cosmology.h)) < min(abs(math.log(best)), 0.2)
    if min(misfits) > GOOD_FIT or not is_nearer_to_h or cosmology.h > 0.92:
        return None
    return (
        f"seems to be in 1/Mpc: it states no units, and has its turnover at {best:.2f} times the k "
        'of this run\'s cosmology. Set initial.spectrum_units = "1/Mpc" if it is in 1/Mpc and '
        'Mpc^3, or to "h/Mpc" if it is not, and check that [cosmology] is the table\'s'
    )


def fault_of_small_scales(k: np.ndarray, power: np.ndarray, cosmology: Cosmology) -> str | None:
    """Words on a table that rises far above linear theory at high k, as a non-linear one does.

    The worse it matches this cosmology on large scales, the more is allowed on small ones.
    """
    if k[0] > PIVOT[0] or k[-1] < 2 * TURNOVER[1]:
        return None
    table = interpolated(k, power)
    shape = expected_shape(cosmology)
    large, pivot, small = (_within(k, *ends) for ends in (TURNOVER, PIVOT, (0.3, HIGHEST_K)))
    excess = np.log(table(small) / shape(small)) - np.log(table(pivot) / shape(pivot)).mean()
    slope = min(0.03 + 3 * _scatter(large, np.log(table(large) / shape(large)), degree=0), STEEPEST)
    is_beyond = excess > MARGIN + slope * np.log(small / pivot.mean())
    if not is_beyond.any():
        return None
    worst = np.argmax(np.where(is_beyond, excess, 0))
    return (
        f"seems to be non-linear: at k = {small[worst]:.2g} h/Mpc it is "
        f"{math.exp(excess[worst]):.3g} times as high as its large scales and this run's cosmology "
        "imply. Give the linear spectrum, and check that [cosmology] is the table's. If it is "
        "linear and unusual, set initial.spectrum_check = false"
    )


def _within(k: np.ndarray, low: float, high: float) -> np.ndarray:
    """Wave numbers that are even in ln k, over as much of a range as the table covers."""
    return np.geomspace(max(low, k[0]), min(high, k[-1]), SAMPLES)


def _scatter(k: np.ndarray, log_ratio: np.ndarray, degree: int) -> float:
    """The rms that is left by an amplitude, or with degree 1 by an amplitude and a tilt."""
    fit = np.polynomial.Polynomial.fit(np.log(k), log_ratio, degree)
    return float(np.std(log_ratio - fit(np.log(k))))
