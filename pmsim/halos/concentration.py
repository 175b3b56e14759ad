"""Concentrations: measured from a halo's peak velocity, or else the usual one for its mass."""

import numpy as np

from ..cosmology.background import Background
from ..cosmology.linear_power import Spectrum, top_hat_rms
from .thresholds import radius_of, thresholds

NFW_PEAK = 2.16258  # the radius of v_max, in scale radii
COLLAPSE = 1.68647  # the linear overdensity of a sphere that has collapsed
MASSES = np.geomspace(1e3, 1e17, 57)  # Msun/h, at which the relation is tabulated
# Ishiyama et al. (2021), for r200c and the concentrations from v_max of all halos:
KAPPA = 1.10
A0 = 2.30
A1 = 1.64
B0 = 1.72
B1 = 3.60
C_ALPHA = 0.32


def nfw_concentration(ratio2: np.ndarray) -> np.ndarray:
    """The NFW concentration, at most 100, for this (v_max/v_200c)² (Prada et al. 2012)."""
    c = np.geomspace(NFW_PEAK, 100, 2000)
    per_velocity2 = c / _nfw_mass(c)
    return np.interp(ratio2, per_velocity2 / per_velocity2[0], c)


def usual_concentration(
    m200c: np.ndarray, linear: Spectrum, background: Background, a: float
) -> np.ndarray:
    """The median for these masses in Msun/h, by the model of Diemer & Joyce (2019).

    It follows a halo's peak height ν, the slope n of the spectrum near its size, and the growth
    rate. `linear` is P(k) at the scale factor `a`.
    """
    radii = radius_of(MASSES, thresholds(background, a)["200m"] / 200)
    logs = np.log(np.maximum(top_hat_rms(linear, radii), 1e-30))
    heights = COLLAPSE / np.exp(logs)
    slopes = np.interp(np.log(KAPPA * radii), np.log(radii), -2 * np.gradient(logs, np.log(radii)))
    slopes = np.clip(slopes, 0, 3)  # these are n + 3
    sides = A0 * (1 + A1 * slopes) / heights * (1 + heights**2 / (B0 * (1 + B1 * slopes)))
    table = np.array([_solved(side, slope) for side, slope in zip(sides, slopes, strict=True)])
    table *= 1 - C_ALPHA * (1 - background.growth(min(a, 1)).f)
    return np.interp(np.log(np.maximum(m200c, MASSES[0])), np.log(MASSES), table)


def _solved(side: float, slope: float) -> float:
    """The greater c at which c/m(c)^((n + 5)/6) has this value, with `slope` = n + 3."""
    c = np.geomspace(0.1, 100, 1000)
    values = c / _nfw_mass(c) ** ((slope + 2) / 6)
    rising = slice(np.argmin(values), None)
    return float(np.interp(side, values[rising], c[rising]))


def _nfw_mass(c: np.ndarray) -> np.ndarray:
    return np.log1p(c) - c / (1 + c)
