"""The geometry of the cone: its shells, its steps and the replicas of the box that it meets."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..diagnostics import Diagnostics
from ..errors import InputError
from ..files.paths import expanded
from ..plan.plan import Plan
from ..stepping.schedule import Step
from .footprint import Footprint, Rectangle
from .mask_files import read_mask
from .pixel_ranges import PixelRanges

TABLE = 1025  # radii at which a step's times are tabulated
MOST_REPLICAS = 100_000
MOST_PIXELS = 2**35  # in all shells together


class Cone:
    """The observer's past light cone, from z_min to z_max and within a footprint.

    Distances are comoving, in Mpc/h, in a flat universe. Shell 0 is the nearest.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.settings = plan.config.lightcone
        self.box_size = plan.config.box.size
        self.background = plan.config.cosmology.background
        self.first_a = 1 / (1 + (self.settings.z_max or 0))
        self.last_a = 1 / (1 + self.settings.z_min)
        self.depth = self.background.distance(self.first_a)
        nearest = self.background.distance(self.last_a) if self.settings.z_min else 0.0
        if self.settings.redshift_edges:
            inner = self.settings.redshift_edges[1:-1]
            radii = [self.background.distance(1 / (1 + z)) for z in inner]
            self.edges = np.array([nearest, *radii, self.depth])
        else:
            self.edges = np.linspace(nearest, self.depth, self.settings.shells + 1)
        self.shells = len(self.edges) - 1
        self._of_the_mask = Diagnostics()

    @cached_property
    def footprint(self) -> Footprint | None:
        """The part of the sky that is asked for, or None for all of it."""
        settings = self.settings
        if settings.footprint:
            path = expanded(settings.footprint, "lightcone.footprint")
            return read_mask(path, settings.footprint_order, self._of_the_mask)
        if settings.ra or settings.dec:
            return Rectangle(settings.ra or (0, 360), settings.dec or (-90, 90))
        return None

    @cached_property
    def seen(self) -> PixelRanges:
        """The pixels of the maps: those whose centres lie in the footprint."""
        if self.footprint:
            return self.footprint.pixels(self.settings.nside)
        return PixelRanges.whole(12 * self.settings.nside**2)

    @property
    def pixels(self) -> int:
        """The number of pixels in each map."""
        return self.seen.count

    @property
    def facts(self) -> dict[str, Any]:
        """What tells this part from the whole cone, for headers. A mask is named by its digest."""
        facts = self.settings.cuts
        if self.footprint and "footprint" in facts:
            facts["footprint"] = self._of_the_mask.digests["lightcone.footprint"]
        return facts

    def check(self, diagnostics: Diagnostics) -> None:
        """Refuse a cone that this run cannot fill. Several products may ask, and are told once."""
        self._require_a_fitting_run()
        if self._whole_replicas > MOST_REPLICAS:
            raise InputError(
                f"the lightcone is {self.depth:,.0f} Mpc/h deep and would hold "
                f"{self._whole_replicas:,.0f} replicas of the box, beyond the limit of "
                f"{MOST_REPLICAS:,}. Lower lightcone.z_max, or raise box.size."
            )
        notes = self._notes()
        warnings = []
        if self.depth > self.box_size:
            warnings.append(
                f"the lightcone is {self.depth:,.0f} Mpc/h deep, more than the box, so structures "
                "repeat along the box's axes. Raise box.size, or lower lightcone.z_max"
            )
        diagnostics.add(Diagnostics(notes=notes, warnings=warnings))
        diagnostics.add(self._of_the_mask)

    def check_maps(self, diagnostics: Diagnostics) -> None:
        """Refuse maps without pixels, or with too many."""
        in_all_shells = round(self._sky_share * 12 * self.settings.nside**2 * self.shells)
        if in_all_shells > MOST_PIXELS:
            raise InputError(
                f"the lightcone would have {in_all_shells:,} pixels, beyond the "
                f"limit of {MOST_PIXELS:,}. Lower lightcone.nside or lightcone.shells."
            )
        if not self.pixels:
            raise InputError(
                "no pixel of the maps has its centre in the footprint. Raise lightcone.nside, or "
                "set lightcone.maps = false."
            )
        images = self.replicas * self.plan.config.box.particles**3
        diagnostics.notes.append(
            f"lightcone: {self.shells} shells to {self.depth:,.0f} Mpc/h, {images:.3g} crossings"
        )
        if self.settings.z_min:
            diagnostics.notes.append(
                "lightcone: no kappa, which needs the shells in front of z_min"
            )

    def _require_a_fitting_run(self) -> None:
        config = self.plan.config
        if config.cosmology.omega_k:
            raise InputError(
                "a lightcone needs a flat universe. Remove cosmology.omega_k or [lightcone]."
            )
        z_min = self.settings.z_min
        ends_early = config.time.last_redshift > z_min * (1 + 1e-9)
        if ends_early or self.plan.start.a > self.first_a * (1 + 1e-9):
            raise InputError(
                f"the lightcone needs a run from lightcone.z_max = {self.settings.z_max:g} down to "
                f"z = {z_min:g}. Start earlier, lower z_max, raise z_min, or set time.z_end = "
                f"{z_min:g}."
            )

    def _notes(self) -> list[str]:
        notes = []
        if self.footprint:
            notes.append(f"lightcone: the footprint is {self.footprint.share:.1%} of the sky")
        spare = sum(step.a > self.last_a * (1 + 1e-9) for step in self.plan.steps) - 1
        if spare > 0:
            notes.append(
                f"lightcone: time.z_end = {self.settings.z_min:g} would spare {spare} step(s)"
            )
        return notes

    @property
    def _whole_replicas(self) -> float:
        return 4 / 3 * math.pi * (self.depth / self.box_size) ** 3

    @property
    def _sky_share(self) -> float:
        return self.footprint.share if self.footprint else 1.0

    def replicas_between(self, near: float, far: float) -> float:
        """The volume within the footprint between two distances, in boxes."""
        return self._sky_share * 4 / 3 * math.pi * (far**3 - near**3) / self.box_size**3

    @property
    def replicas(self) -> float:
        """The cone's volume, in boxes."""
        return self.replicas_between(self.edges[0], self.depth)

    @cached_property
    def redshift_edges(self) -> np.ndarray:
        """The redshifts of the shells' edges."""
        settings = self.settings
        if settings.redshift_edges:
            return np.array(settings.redshift_edges)
        inner = [1 / self.scale_factor(radius) - 1 for radius in self.edges[1:-1]]
        return np.array([settings.z_min, *inner, settings.z_max])

    def scale_factor(self, distance: float) -> float:
        from scipy.optimize import brentq

        return brentq(lambda a: self.background.distance(a) - distance, 0, 1, xtol=1e-14)

    @cached_property
    def spans(self) -> dict[int, tuple[float, float]]:
        """The scale factors between which each step is in the cone, by the step's number."""
        spans = {}
        start = 0.0
        for step in self.plan.steps:
            if step.a > self.first_a * (1 + 1e-12) and start < self.last_a * (1 - 1e-12):
                spans[step.number] = (max(start, self.first_a), step.a)
            start = step.a
        return spans

    def lags(self, step: Step, start: float) -> np.ndarray:
        """(D at the step's end − D)/ΔD at evenly spaced radii, from its end back to a = `start`."""
        lag = self.lag_by_radius(step, start)
        table = lag(np.linspace(lag.domain[0], lag.domain[1], TABLE))
        if start > self.first_a:
            table[-1] = 1
        return table

    def lag_by_radius(self, step: Step, start: float) -> Any:
        """The polynomial in the cone's radius that `lags` tabulates."""
        times = step.a + (start - step.a) * (1 + np.polynomial.chebyshev.chebpts2(17)) / 2
        radii = [self.background.distance(a) for a in times]
        lags = [(step.D_end - self.background.growth(a).D) / (2 * step.half) for a in times]
        return np.polynomial.Chebyshev.fit(radii, lags, 16)

    def shells_in(self, step: int) -> range:
        """The shells that the cone passes through in the step of this number."""
        far, near = map(self.background.distance, self.spans[step])
        return range(self.shell_of(near), self.shell_of(far) + 1)

    def shell_of(self, distance: Any) -> Any:
        """The shell of one distance or of many. The cone's end belongs to the last shell."""
        return np.searchsorted(self.edges[1:-1], distance, "right")

    def shifts(
        self, near: float, far: float, low: np.ndarray, high: np.ndarray, margin: float = 0.0
    ) -> np.ndarray:
        """The shifts (replicas, 3) that take a block of the box into the observer's frame.

        They are only for the replicas in which the block, from `low` to `high`, may lie between two
        radii and within `margin` radians of the footprint.
        """
        size = self.box_size
        origin = -np.mod(self.settings.observer, size)
        lowest = np.floor((-far - high - origin) / size)
        highest = np.ceil((far - low - origin) / size)
        along = [np.arange(lowest[n], highest[n] + 1) * size + origin[n] for n in range(3)]
        shifts = np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, 3)
        below = low + shifts
        above = high + shifts
        nearest = np.linalg.norm(np.maximum(np.maximum(below, -above), 0), axis=1)
        farthest = np.linalg.norm(np.maximum(-below, above), axis=1)
        shifts = shifts[(nearest < 1.0001 * far) & (farthest >= 0.9999 * near)]
        if not self.footprint:
            return shifts
        radius = float(np.linalg.norm(high - low)) / 2 + 1e-6 * size
        return shifts[self.footprint.may_meet(shifts + (low + high) / 2, radius, margin)]
