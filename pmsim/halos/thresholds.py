"""The mean densities that define a halo's spheres."""

from typing import Any

import numpy as np

from ..cosmology.background import CRITICAL_DENSITY, Background
from ..errors import InputError

HIGHEST_OMEGA_M = 4  # for the fit of the virial density, which falls to zero at 4.4


def thresholds(background: Background, a: float) -> dict[str, float]:
    """The mean density inside each kind of sphere, in Msun/h for each comoving (Mpc/h)³.

    "200m" counts cold matter. "vir" is the fit of Bryan & Norman (1998), and is left out where that
    breaks down: in a universe so closed that Ω_m(z) exceeds 4.
    """
    today = 1e10 * CRITICAL_DENSITY
    expansion = a**3 * background.hubble(a) ** 2
    x = background.omega_m / expansion - 1
    densities = {
        "200m": 200 * today * background.omega_cb,
        "200c": 200 * today * expansion,
        "500c": 500 * today * expansion,
    }
    if x <= HIGHEST_OMEGA_M - 1:
        densities["vir"] = (18 * np.pi**2 + 82 * x - 39 * x**2) * today * expansion
    return densities


def require_thresholds(names: tuple[str, ...], background: Background, a: float) -> None:
    """Refuse the kinds of sphere that have no density at this time."""
    for name in names:
        if name not in thresholds(background, a):
            raise InputError(
                f'halos.overdensities has "{name}", but at z = {1 / a - 1:.3g} this universe has '
                f"Ω_m(z) above {HIGHEST_OMEGA_M}, where the fit for the virial density fails. Use "
                '"200c" or "200m".'
            )


def radius_of(mass: np.ndarray, density: Any) -> np.ndarray:
    """The radius of a sphere with this mass and mean density, in any matching units."""
    return np.cbrt(mass / (4 / 3 * np.pi * density))
