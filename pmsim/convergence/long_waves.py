"""Estimate from linear theory what a periodic box loses with the waves longer than itself."""

from typing import NamedTuple

import numpy as np

from ..cosmology.linear_power import Spectrum


class MissingWaves(NamedTuple):
    """What the waves beyond a box would add today."""

    variance: float  # of the linear density
    velocity_share: float  # of the variance of the linear velocity


def missing_waves(spectrum: Spectrum, box_size: float) -> MissingWaves:
    """Integrate over the cell of k-space around k = 0, as a sphere. The size is in Mpc/h."""
    edge = 2 * np.pi / box_size * (3 / (4 * np.pi)) ** (1 / 3)
    missing = np.geomspace(1e-4 * min(edge, 0.01), edge, 512)
    kept = np.geomspace(edge, 100 * max(edge, 1), 2048)

    def moment(k: np.ndarray, power: int) -> float:
        return float(np.trapezoid(k**power * spectrum(k), np.log(k))) / (2 * np.pi**2)

    velocity = moment(missing, 1)
    return MissingWaves(moment(missing, 3), velocity / (velocity + moment(kept, 1)))
