"""How massive neutrinos make growth depend on scale. Wave numbers are in h/Mpc.

The background's growth factor D is that of short waves, on which the neutrinos stream freely and
stay smooth. They do fall into longer waves, which so feel a stronger force and grow faster.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .background import Background

FREE_STREAMING = 1.5  # k_fs over √(a·Ω_m), for each eV of one neutrino (Ringwald & Wong 2004)
WAVE_NUMBERS = np.geomspace(1e-6, 1e3, 541)
TIMES = np.linspace(np.log(1e-4), 0, 185)  # ln a: before these, no wave in a box holds neutrinos


@dataclass(frozen=True)
class Neutrinos:
    """The linear response of three neutrinos of equal mass, which sum to `m_nu` eV."""

    background: Background
    m_nu: float

    def extra_force(self, k: np.ndarray, a: float) -> np.ndarray:
        """The neutrinos' force over that of the cold matter, as δ_ν/δ_cb = 1/(1 + k/k_fs)²."""
        background = self.background
        streaming = FREE_STREAMING * (a * background.omega_m) ** 0.5 * self.m_nu / 3
        return background.omega_nu / background.omega_cb / (1 + k / streaming) ** 2

    def growth(self, k: np.ndarray, a: float) -> np.ndarray:
        """A wave's own growth factor over D. It is 1 today, and below 1 before."""
        return np.exp(self._at(0, k, a) - self._at(0, k, 1.0))

    def rate(self, k: np.ndarray, a: float) -> np.ndarray:
        """A wave's own growth rate f, over that of D."""
        return 1 + self._at(1, k, a) / self.background.growth(a).f

    def _at(self, quantity: int, k: np.ndarray, a: float) -> np.ndarray:
        place = np.interp(np.log(max(a, 1e-30)), TIMES, np.arange(len(TIMES)))
        row = min(int(place), len(TIMES) - 2)
        before, after = self._history[row : row + 2, quantity]
        values = before + (place - row) * (after - before)
        return np.interp(np.log(np.maximum(k, WAVE_NUMBERS[0])), np.log(WAVE_NUMBERS), values)

    @cached_property
    def _history(self) -> np.ndarray:
        """The logarithm r of a wave's growth over D, and r′ = dr/dln a: (times, 2, k).

        With the friction and the source of D's own equation, and the extra force ε,
        r″ + r′² + (2f + friction)·r′ = source·ε. The midpoint rule solves it.
        """
        background = self.background

        def slopes(time: float, state: np.ndarray) -> np.ndarray:
            a = float(np.exp(time))
            friction, source = background.friction_and_source(a)
            rate = state[1]
            damping = 2 * background.growth(a).f + friction + rate
            return np.array([rate, source * self.extra_force(WAVE_NUMBERS, a) - damping * rate])

        states = [np.zeros((2, len(WAVE_NUMBERS)))]
        for start, end in pairwise(TIMES):
            middle = states[-1] + (end - start) / 2 * slopes(start, states[-1])
            states.append(states[-1] + (end - start) * slopes((start + end) / 2, middle))
        return np.array(states)
