"""Standard fits to the mass function, and the linear spectrum that they need."""

from typing import NamedTuple

import numpy as np

from ..config.defaults import DEFAULT_SIGMA8
from ..config.presets import STANDARD_LINK
from ..cosmology.linear_power import (
    Spectrum,
    eisenstein_hu,
    from_table,
    normalised,
    scaled,
    top_hat_rms,
)
from ..particles.matter import Matter
from .catalogue import Halos
from .corrected_mass import OF_PAIRS, corrected
from .thresholds import radius_of, thresholds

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
BARYON_SHARE = 0.16
TRIED_SIGMA8 = np.geomspace(0.4, 1.6, 41)
WEIGHED_FROM = 50  # members: the halos whose total mass tells sigma8
FEWEST_WEIGHED = 20


class Fit(NamedTuple):
    authors: str
    density: np.ndarray  # dn/dlnM in each bin, (h/Mpc)³


def standard_fit(halos: Halos, column: str, edges: np.ndarray, linear: Spectrum) -> Fit | None:
    """The published fit for one of the masses, in bins with these edges.

    `linear` is P(k) at the halos' redshift.
    """
    is_standard = halos.settings.linking_length == STANDARD_LINK or halos.mass_correction > 0
    if len(edges) < 2 or (column == "mass_corrected" and not is_standard):
        return None
    densities = thresholds(halos.cosmology.background, 1 / (1 + halos.redshift))
    mean = densities["200m"] / 200
    if column == "mass_corrected":
        authors = "Watson et al. (2013)"
        numbers = WATSON
    else:
        authors = "Tinker et al. (2008)"
        numbers = _tinker(densities[column[1:]] / mean, halos.redshift)
    mass = np.geomspace(edges[0], 1.001 * edges[-1], 200)
    sigma = top_hat_rms(linear, radius_of(mass, mean))
    slope = mean / mass * _multiplicity(sigma, *numbers)  # −dn/dlnσ
    steps = (slope[1:] + slope[:-1]) / 2 * -np.diff(np.log(sigma))
    above = np.interp(
        np.log(edges),
        np.log(mass),
        np.log(np.r_[steps[::-1].cumsum()[::-1], 0] + slope[-1] + 1e-300),
    )
    return Fit(authors, -np.diff(np.exp(above)) / np.diff(np.log(edges)))


def spectrum_for(matter: Matter, members: np.ndarray, min_members: int) -> tuple[Spectrum, str]:
    """The linear P(k) at the matter's redshift, and the words for whatever that assumes.

    Another code's snapshot has none. It gets a fit to the transfer function, and unless σ8 is
    known, that which explains the mass in its halos. `members` are those of this rank's halos.
    """
    c = matter.cosmology
    growth = c.background.growth(min(1 / (1 + matter.redshift), 1)).D
    if matter.linear_table is not None:
        return scaled(from_table(matter.linear_table), growth**2), ""
    omega_b = c.known.get("omega_b") or BARYON_SHARE * c.omega_m
    per_sigma8 = normalised(eisenstein_hu(c.omega_m, omega_b, c.h, c.n_s), growth)
    sigma8 = c.sigma8 or _sigma8_of_halos(matter, members, min_members, per_sigma8)
    return scaled(per_sigma8, sigma8**2), f"The fits assume σ8 = {sigma8:.2g} and n_s = {c.n_s:g}"


def _sigma8_of_halos(
    matter: Matter, members: np.ndarray, min_members: int, per_sigma8: Spectrum
) -> float:
    """The amplitude at which Watson's fit puts as much of the mass into halos as they hold."""
    least = max(WEIGHED_FROM, min_members)
    weighed = members[members >= least]
    sizes = np.rint(corrected(weighed, OF_PAIRS)).astype(np.int64)
    count, total = matter.team.comm.sum([len(sizes), sizes.sum()])
    if count < FEWEST_WEIGHED:
        return DEFAULT_SIGMA8
    volume = corrected(least - 0.5, OF_PAIRS) * matter.box_size**3 / matter.count
    sigma = top_hat_rms(per_sigma8, radius_of(np.array([volume]), 1.0))
    logs = np.linspace(-3, 0, 200)
    sigmas = np.outer(sigma * TRIED_SIGMA8, np.exp(logs))
    shares = np.trapezoid(_multiplicity(sigmas, *WATSON), logs)
    return float(np.interp(total / matter.count, shares, TRIED_SIGMA8))


def _multiplicity(sigma: np.ndarray, A: float, a: float, b: float, c: float) -> np.ndarray:
    """The share of the mass in halos, for each unit of ln σ."""
    return A * ((b / sigma) ** a + 1) * np.exp(-c / sigma**2)


def _tinker(overdensity: float, redshift: float) -> tuple[float, float, float, float]:
    A, a, b, c = (np.interp(overdensity, TINKER[0], row) for row in TINKER[1:])
    alpha = 10 ** -((0.75 / np.log10(max(overdensity, 200) / 75)) ** 1.2)
    growth = 1 + redshift
    return A * growth**-0.14, a * growth**-0.06, b * growth**-alpha, c
