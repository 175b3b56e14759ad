"""Model the mass loss and the merger of satellites, which have too few particles to show them."""

from dataclasses import dataclass

import numpy as np

from ..config.tables import Trees
from ..cosmology.background import Background
from ..halos.thresholds import thresholds

STRIPPING_POWER = 0.1  # ζ of Sultan et al. (2021)
STRIPPING_TIME = 1.628 / 1.1 / 9.778  # their τ today, in 1/H0
SINKING = (0.94 * 0.5**0.6 + 0.6) / (2 * 0.43)  # Jiang et al. (2008), for the usual orbit


@dataclass(frozen=True)
class Evolution:
    """Strips satellites and lets them sink, during a step between two scale factors."""

    settings: Trees
    background: Background
    start: float
    end: float

    def apply(self, tracks: np.ndarray, host_masses: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Change the satellites by these `shares` of the step. Returns which have now merged."""
        a = (self.start + self.end) / 2
        began = self.background.age(self.start) if self.start else 0.0
        elapsed = shares * (self.background.age(self.end) - began)
        hubble = self.background.hubble(a)
        contrast = _virial_contrast(self.background, a)
        stripping = (
            STRIPPING_TIME / hubble / np.sqrt(contrast / _virial_contrast(self.background, 1))
        )
        rate = (tracks["mass"] / host_masses) ** STRIPPING_POWER / stripping
        tracks["mass"] *= (1 + STRIPPING_POWER * rate * elapsed) ** (-1 / STRIPPING_POWER)

        crossing = np.sqrt(2 / contrast) / hubble  # the host's virial radius over its velocity
        ratio = np.maximum(host_masses / tracks["m_own"] - 1, 1)
        tracks["sunk"] += elapsed / (SINKING * ratio / np.log1p(ratio) * crossing)
        is_stripped = tracks["mass"] < self.settings.least_mass_share * tracks["m_peak"]
        return is_stripped | (tracks["sunk"] >= self.settings.merger_time)


def _virial_contrast(background: Background, a: float) -> float:
    """A halo's mean density over the critical one."""
    densities = thresholds(background, a)
    return 200 * densities.get("vir", densities["200c"]) / densities["200c"]


def circular_velocity(tracks: np.ndarray) -> np.ndarray:
    """The v_max in km/s that is left with the mass, by Peñarrubia et al. (2010)."""
    left = tracks["mass"] / tracks["m_own"]
    return tracks["v_own"] * left**0.3 * (2 / (1 + left)) ** 0.4
