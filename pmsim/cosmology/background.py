"""Expansion and growth, with matter, curvature and w0-wa dark energy but no radiation.

Here massive neutrinos are matter that does not cluster. `neutrinos` adds what long waves gain.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from threadpoolctl import threadpool_limits

CRITICAL_DENSITY = 27.7536627  # 1e10 Msun/h per (Mpc/h)³
HUBBLE_DISTANCE = 2997.92458  # c/H0 in Mpc/h
NEUTRINO_EV = 93.14  # the summed mass for which omega_nu·h² = 1
EARLIEST = 1e-12  # the scale factor before which growth is taken as Einstein-de Sitter
HALF_SPAN = -np.log(EARLIEST) / 2  # of ln a
_NODES, _WEIGHTS = legendre.leggauss(48)


class Growth(NamedTuple):
    """Growth at one scale factor, normalised so that D = 1 today."""

    a: float
    D: float
    f: float  # dlnD/dlna
    E: float  # second order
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
    omega_nu: float = 0.0  # part of omega_m

    @property
    def omega_cb(self) -> float:
        """The matter that clusters."""
        return self.omega_m - self.omega_nu

    @property
    def early_power(self) -> float:
        """The power s in D ∝ aˢ as a → 0, which is 1 without neutrinos."""
        return ((25 - 24 * self.omega_nu / self.omega_m) ** 0.5 - 1) / 4

    @property
    def early_friction(self) -> float:
        """The Hubble friction γ in dΠ/dD = γ·(A/D − Π)/D as a → 0: 3/2 without neutrinos."""
        return 1 + 0.5 / self.early_power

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

    def friction_and_source(self, a: Any) -> tuple[Any, Any]:
        """The two coefficients of D″ + friction·D′ = source·D, in the time ln a."""
        matter, curvature, dark = self.densities(a) / np.sum(self.densities(a), axis=0)
        friction = 2 - 1.5 * matter - curvature - 1.5 * (1 + self.w0 + self.wa * (1 - a)) * dark
        return friction, 1.5 * matter * self.omega_cb / self.omega_m

    def growth(self, a: float) -> Growth:
        """Growth at a scale factor 0 ≤ a ≤ 1."""
        s = self.early_power
        if a == 0:
            return Growth(0.0, D=0.0, f=s, E=0.0, dE_dD=0.0, F=0.0)
        d, d_rate, e, e_rate = self._evaluate(a)
        today = self._evaluate(1.0)[0]
        D = a**s * d / today
        f = s + d_rate / d
        E = (a**s / today) ** 2 * e
        dE_dlna = (a**s / today) ** 2 * (2 * s * e + e_rate)
        return Growth(a, D, f, E, dE_dD=dE_dlna / (f * D), F=a**2 * self.hubble(a) * f * D)

    @property
    def growth_today(self) -> float:
        """Today's size of a mode that was aˢ early on."""
        return self._evaluate(1.0)[0]

    def distance(self, a: float) -> float:
        """The comoving distance that light has come since a, in Mpc/h."""
        return HUBBLE_DISTANCE * self._integral(a, 1.0, power=-2)

    def age(self, a: float) -> float:
        """The age of the universe at a, in units of 1/H0."""
        return self._integral(0.0, a, power=-1)

    def _integral(self, start: float, end: float, power: int) -> float:
        """∫ a^power da/(H/H0), which is smooth in √a."""
        half = (end**0.5 - start**0.5) / 2
        root = start**0.5 + half * (1 + _NODES)
        return float(
            half * _WEIGHTS @ (2 * root ** (2 * power + 1) / sum(self.densities(root**2)) ** 0.5)
        )

    def scale_factor(self, D: float) -> float:
        """The scale factor at which the growth factor is D, by Newton's method on ln D."""
        a = D
        for _ in range(100):
            growth = self.growth(a)
            change = np.clip(np.log(D / growth.D) / growth.f, -0.5, 0.5)
            a = min(a * float(np.exp(change)), 1.0)
            if abs(change) < 1e-12:
                break
        return a

    def _evaluate(self, a: float) -> list[float]:
        angle = np.arccos(np.clip(1 + np.log(a) / HALF_SPAN, -1, 1))
        return (self._series @ np.cos(angle * np.arange(self._series.shape[1]))).tolist()

    @cached_property
    def _series(self) -> np.ndarray:
        """Chebyshev series in ln a of d = D/aˢ, its rate, e = E/a²ˢ and its rate: (4, terms).

        The equations are linear, so collocation solves them. SciPy's integrators would too, but
        importing them is a fifth of pmsim's start-up.
        """
        with threadpool_limits(1, "blas"):  # the last bits would depend on BLAS's threads
            for terms in (192, 512, 1536):  # a universe that almost stalls needs more
                series = self._collocate(terms)
                if abs(series[:, -8:]).max() < 1e-12:
                    break
        return series

    def _collocate(self, terms: int) -> np.ndarray:
        """Solve y'' + friction·y' − source·y = forcing in ln a.

        The forcing is 0 for D, and −source·D² for E.
        """
        nodes = chebyshev.chebpts1(terms)
        identity = np.eye(terms)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
        integral = chebyshev.chebint(to_series, lbnd=-1, scl=HALF_SPAN)
        integral = chebyshev.chebvander(nodes, terms) @ integral
        a = np.exp(HALF_SPAN * (nodes - 1))
        friction, source = self.friction_and_source(a)

        def solve(n: float, start: float, forcing: Any) -> tuple[np.ndarray, np.ndarray]:
            """u and u' for y = aⁿ·u, which starts at rest. The unknown is u''."""
            damping = 2 * n + friction
            stiffness = n * n + n * friction - source
            matrix = (
                identity + (damping[:, None] * identity + stiffness[:, None] * integral) @ integral
            )
            rate = integral @ np.linalg.solve(matrix, forcing - stiffness * start)
            return start + integral @ rate, rate

        s = self.early_power
        start = -self.early_friction / (2 + self.early_friction)
        d, d_rate = solve(s, 1.0, 0.0)
        return np.array([d, d_rate, *solve(2 * s, start, -source * d**2)]) @ to_series.T


def particle_mass(background: Background, spacing: float) -> float:
    """The cold matter in one cell of a lattice with this spacing in Mpc/h, in Msun/h."""
    return 1e10 * CRITICAL_DENSITY * background.omega_cb * spacing**3
