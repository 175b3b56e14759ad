"""The geometry of the cone: its shells, its steps and the replicas of the box that it meets."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..findings import Findings
from ..plan.plan import Plan
from ..stepping.schedule import Step

TABLE = 1025  # radii at which a step's times are tabulated
MOST_REPLICAS = 100_000
MOST_PIXELS = 2**35  # in all shells together


class Cone:
    """Distances are comoving, in Mpc/h, in a flat universe. Shell 0 is the nearest."""

    def __init__(self, plan: Plan) -> None:
        self.plan, config = plan, plan.config
        self.settings, self.box_size = config.lightcone, config.box.size
        self.background, self.pixels = config.cosmology.background, 12 * self.settings.nside**2
        self.first_a = 1 / (1 + (self.settings.z_max or 0))
        self.depth = self.background.distance(self.first_a)
        if inner := self.settings.redshift_edges:
            radii = [self.background.distance(1 / (1 + z)) for z in inner[1:-1]]
            self.edges = np.array([0, *radii, self.depth])
        else:
            self.edges = np.linspace(0, self.depth, self.settings.shells + 1)
        self.shells = len(self.edges) - 1

    def check(self, findings: Findings) -> None:
        settings, config = self.settings, self.plan.config
        if config.cosmology.omega_k:
            raise InputError(
                "a lightcone needs a flat universe. Remove cosmology.omega_k or [lightcone]."
            )
        if config.time.last_redshift > 0 or self.plan.start.a > self.first_a * (1 + 1e-9):
            raise InputError(
                f"the lightcone needs a run from lightcone.z_max = {settings.z_max:g} down to "
                "z = 0. Start earlier, lower z_max, or set time.z_end = 0."
            )
        if self.replicas > MOST_REPLICAS:
            raise InputError(
                f"the lightcone is {self.depth:,.0f} Mpc/h deep and would hold "
                f"{self.replicas:,.0f} replicas of the box, beyond the limit of {MOST_REPLICAS:,}. "
                "Lower lightcone.z_max, or raise box.size."
            )
        if self.pixels * self.shells > MOST_PIXELS:
            raise InputError(
                f"the lightcone would have {self.pixels * self.shells:,} pixels, beyond the "
                f"limit of {MOST_PIXELS:,}. Lower lightcone.nside or lightcone.shells."
            )
        images = self.replicas * config.box.particles**3
        findings.notes.append(
            f"lightcone: {self.shells} shells to {self.depth:,.0f} Mpc/h, {images:.3g} crossings"
        )
        if self.depth > self.box_size:
            findings.warnings.append(
                f"the lightcone is {self.depth:,.0f} Mpc/h deep, more than the box, so structures "
                "repeat along the box's axes. Raise box.size, or lower lightcone.z_max"
            )

    @property
    def replicas(self) -> float:
        """The cone's volume in boxes."""
        return 4 / 3 * math.pi * (self.depth / self.box_size) ** 3

    @cached_property
    def redshift_edges(self) -> np.ndarray:
        return np.array(
            self.settings.redshift_edges
            or [0, *(1 / self.scale_factor(r) - 1 for r in self.edges[1:-1]), self.settings.z_max]
        )

    def scale_factor(self, distance: float) -> float:
        from scipy.optimize import brentq

        return brentq(lambda a: self.background.distance(a) - distance, 0, 1, xtol=1e-14)

    @cached_property
    def spans(self) -> dict[int, tuple[float, float]]:
        """By the number of each step in the cone, the scale factors between which it is."""
        steps = self.plan.steps
        starts = [0.0, *(step.a for step in steps)]
        pairs = zip(starts, steps, strict=False)
        return {
            s.number: (max(a, self.first_a), s.a)
            for a, s in pairs
            if s.a > self.first_a * (1 + 1e-12)
        }

    def lags(self, step: Step, start: float) -> np.ndarray:
        """(D at the step's end − D)/ΔD at evenly spaced radii, from its end back to a = `start`."""
        lag = self.lag_by_radius(step, start)
        table = lag(np.linspace(lag.domain[0], lag.domain[1], TABLE))
        if start > self.first_a:
            table[-1] = 1
        return table

    def lag_by_radius(self, step: Step, start: float) -> Any:
        """The same as a polynomial."""
        times = step.a + (start - step.a) * (1 + np.polynomial.chebyshev.chebpts2(17)) / 2
        radii = [self.background.distance(a) for a in times]
        lags = [(step.D_end - self.background.growth(a).D) / (2 * step.half) for a in times]
        return np.polynomial.Chebyshev.fit(radii, lags, 16)

    def shells_in(self, step: int) -> range:
        """Those that the cone passes through in the step of this number."""
        far, near = map(self.background.distance, self.spans[step])
        return range(self.shell_of(near), self.shell_of(far) + 1)

    def shell_of(self, distance: Any) -> Any:
        """Of one distance or of many. The cone's end belongs to the last shell."""
        return np.searchsorted(self.edges[1:-1], distance, "right")

    def shifts(self, near: float, far: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """What takes a block of the box into the observer's frame, (replicas, 3).

        Only for the replicas in which the block, from `low` to `high`, lies between two radii.
        """
        size, origin = self.box_size, -np.mod(self.settings.observer, self.box_size)
        lowest, highest = (
            np.floor((-far - high - origin) / size),
            np.ceil((far - low - origin) / size),
        )
        along = [
            np.arange(*ends) * size + o
            for *ends, o in zip(lowest, highest + 1, origin, strict=True)
        ]
        shifts = np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, 3)
        below, above = low + shifts, high + shifts
        nearest = np.linalg.norm(np.maximum(np.maximum(below, -above), 0), axis=1)
        farthest = np.linalg.norm(np.maximum(-below, above), axis=1)
        return shifts[(nearest < 1.0001 * far) & (farthest >= 0.9999 * near)]
