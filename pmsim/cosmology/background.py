"""Expansion and growth, with matter, curvature and w0-wa dark energy but no radiation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

CRITICAL_DENSITY = 27.7536627  # 1e10 Msun/h per (Mpc/h)³
EARLIEST = 1e-12  # the scale factor before which growth is taken as Einstein-de Sitter


class Growth(NamedTuple):
    """Growth at one scale factor, normalised so that D = 1 today."""

    a: float
    D: float
    f: float  # dlnD/dlna
    E: float  # second order, −(3/7)D² early on
    dE_dD: float
    F: float  # a³·(H/H0)·dD/da, the canonical momentum for Π = 1

    @property
    def redshift(self) -> float:
        return 1 / self.a - 1 if self.a else np.inf

    @property
    def velocity_unit(self) -> float:
        """The peculiar velocity, in km/s, for Π = 1 Mpc/h."""
        return 100 * self.F / self.a if self.a else 0.0


@dataclass(frozen=True)
class Background:
    omega_m: float
    omega_k: float = 0.0
    w0: float = -1.0
    wa: float = 0.0

    @property
    def omega_de(self) -> float:
        return 1 - self.omega_m - self.omega_k

    def densities(self, a: Any) -> tuple[Any, Any, Any]:
        """Matter, curvature and dark energy, as terms of (H/H0)²."""
        dark = a ** (-3 * (1 + self.w0 + self.wa)) * np.exp(-3 * self.wa * (1 - a))
        return self.omega_m / a**3, self.omega_k / a**2, self.omega_de * dark

    def hubble(self, a: float) -> float:
        """H/H0."""
        return float(np.sqrt(sum(self.densities(a))))

    def growth(self, a: float) -> Growth:
        """Growth at a scale factor 0 ≤ a ≤ 1."""
        if a == 0:
            return Growth(0.0, 0.0, 1.0, 0.0, 0.0, 0.0)
        d, d_rate, e, e_rate = map(float, self._solution(np.log(a)))
        today = float(self._solution(0.0)[0])
        D, f = a * d / today, 1 + d_rate / d
        E, dE_dlna = (a / today) ** 2 * e, (a / today) ** 2 * (2 * e + e_rate)
        return Growth(a, D, f, E, dE_dlna / (f * D), a**2 * self.hubble(a) * f * D)

    def scale_factor(self, D: float) -> float:
        """The scale factor at which the growth factor is D."""
        from scipy.optimize import brentq

        return brentq(lambda a: self.growth(a).D - D, 0.0, 1.0, xtol=1e-16, rtol=1e-14)

    @cached_property
    def _solution(self) -> Any:
        """d = D/a and e = E/a², which stay of order one, and their rates, as functions of ln a."""
        from scipy.integrate import solve_ivp

        def rates(ln_a: float, state: np.ndarray) -> list[float]:
            d, d_rate, e, e_rate = state
            a = np.exp(ln_a)
            matter, curvature, dark = terms = self.densities(a)
            w = self.w0 + self.wa * (1 - a)
            drag = 2 - (1.5 * matter + curvature + 1.5 * (1 + w) * dark) / sum(terms)
            pull = 1.5 * matter / sum(terms)
            return [
                d_rate,
                pull * d - drag * (d + d_rate) - d - 2 * d_rate,
                e_rate,
                pull * (e - d * d) - drag * (2 * e + e_rate) - 4 * e - 4 * e_rate,
            ]

        span, start = (np.log(EARLIEST), 0.0), [1.0, 0.0, -3 / 7, 0.0]
        return solve_ivp(
            rates, span, start, "DOP853", dense_output=True, rtol=1e-12, atol=1e-13
        ).sol
