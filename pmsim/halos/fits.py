"""Standard fits to the mass function, against which a measured one is drawn."""

from typing import NamedTuple

import numpy as np

from ..config.cosmology import Cosmology
from ..config.defaults import DEFAULT_SIGMA8
from ..cosmology.linear_power import Spectrum, eisenstein_hu, normalised, top_hat_rms
from .catalogue import Halos
from .thresholds import thresholds

# Tinker et al. (2008), table 2: the overdensity over the mean, and then A, a, b and c.
TINKER = np.array(
    [
        [200, 300, 400, 600, 800, 1200, 1600, 2400, 3200],
        [0.186, 0.200, 0.212, 0.218, 0.248, 0.255, 0.260, 0.260, 0.260],
        [1.47, 1.52, 1.56, 1.61, 1.87, 2.13, 2.30, 2.53, 2.66],
        [2.57, 2.25, 2.05, 1.87, 1.59, 1.51, 1.46, 1.44, 1.41],
        [1.19, 1.27, 1.34, 1.45, 1.58, 1.80, 1.97, 2.24, 2.44],
    ]
)
WATSON = 0.282, 2.163, 1.406, 1.210  # the same four for friends of friends (Watson et al. 2013)
STANDARD_LINK = 0.2
BARYON_SHARE = 0.16


class Fit(NamedTuple):
    authors: str
    density: np.ndarray  # dn/dlnM in each bin, (h/Mpc)³


def standard_fit(halos: Halos, column: str, edges: np.ndarray, linear: Spectrum) -> Fit | None:
    """The published fit for one of the masses, in bins with these edges.

    `linear` is P(k) at the halos' redshift.
    """
    if len(edges) < 2 or (column == "mass" and halos.settings.linking_length != STANDARD_LINK):
        return None
    densities = thresholds(halos.cosmology.background, 1 / (1 + halos.redshift))
    mean = densities["200m"] / 200
    masses = edges
    if column == "mass":  # which is too high for few particles (Warren et al. 2006)
        masses = edges * (1 - np.maximum(edges / halos.one_particle, 1.5) ** -0.6)
        authors = "Watson et al. (2013)"
        A, a, b, c = WATSON
    else:
        authors = "Tinker et al. (2008)"
        A, a, b, c = _tinker(densities[column[1:]] / mean, halos.redshift)
    mass = np.geomspace(masses[0], 1.001 * masses[-1], 200)
    sigma = top_hat_rms(linear, np.cbrt(mass / (4 / 3 * np.pi * mean)))
    slope = mean / mass * A * ((b / sigma) ** a + 1) * np.exp(-c / sigma**2)  # −dn/dlnσ
    steps = (slope[1:] + slope[:-1]) / 2 * -np.diff(np.log(sigma))
    above = np.interp(
        np.log(masses),
        np.log(mass),
        np.log(np.r_[steps[::-1].cumsum()[::-1], 0] + slope[-1] + 1e-300),
    )
    return Fit(authors, -np.diff(np.exp(above)) / np.diff(np.log(edges)))


def assumed_spectrum(cosmology: Cosmology, a: float) -> tuple[Spectrum, str]:
    """A linear P(k) for a snapshot, which states none, and the words that say so."""
    c = cosmology
    sigma8 = cosmology.sigma8 or DEFAULT_SIGMA8
    omega_b = c.known.get("omega_b") or BARYON_SHARE * c.omega_m
    spectrum = eisenstein_hu(c.omega_m, omega_b, c.h, c.n_s)
    words = f"The fits assume σ8 = {sigma8:g} and n_s = {c.n_s:g}"
    return normalised(spectrum, sigma8 * c.background.growth(min(a, 1)).D), words


def _tinker(overdensity: float, redshift: float) -> tuple[float, float, float, float]:
    A, a, b, c = (np.interp(overdensity, TINKER[0], row) for row in TINKER[1:])
    alpha = 10 ** -((0.75 / np.log10(max(overdensity, 200) / 75)) ** 1.2)
    growth = 1 + redshift
    return A * growth**-0.14, a * growth**-0.06, b * growth**-alpha, c
