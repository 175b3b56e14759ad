"""Judge a run's halos: the mass from which their counts hold, and the errors of their values."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..halos.corrected_mass import corrected
from .comparison import Twins, twin_ratios
from .measures import Output

COUNT_TOLERANCE = 0.05
CUTS_A_DECADE = 10
FEWEST_TWINS = 20  # for a median
FEWEST_COUNTED = 50  # above a cut
TRUSTED_MEMBERS = 50  # from which matched halos are compared


class Estimate(NamedTuple):
    """A relative error and its uncertainty. Both are NaN if there are too few halos to tell."""

    error: float
    uncertainty: float


class LeastMass(NamedTuple):
    """The mass above which counts are within 5%, in Msun/h. It is NaN if halos are too few."""

    mass: float
    low: float  # the ends of its likely range
    high: float
    bound: str = ""  # ">" if the counts are off at the heaviest cut that has enough halos


class HaloVerdict(NamedTuple):
    """The verdict on one kind of mass, at one output."""

    counts_from: LeastMass
    mass: Estimate  # the median error of matched halos from 50 particles
    dispersion: Estimate
    bias: Estimate  # of all our halos, against as many of the reference's heaviest


@dataclass(frozen=True)
class HaloComparison:
    """Our halos and the reference's at one output."""

    ours: Output
    theirs: Output
    matched: Twins
    particle_mass: float  # ours, in Msun/h
    min_members: int
    correction: float = 0.0  # of our masses by friends of friends

    def verdict(self, mass: str) -> HaloVerdict:
        """Judge the halos by the column `mass`, such as "m200c"."""
        return HaloVerdict(
            counts_from=self._least_mass(mass),
            mass=self._median_error(mass),
            dispersion=self._median_error("velocity_dispersion"),
            bias=self._bias_error(mass),
        )

    def _bias_error(self, name: str) -> Estimate:
        """The runs share their waves, so the noise is that of the halos which only one has."""
        in_ours = self.ours[name] > self._cut(name, self.min_members)
        count = min(int(in_ours.sum()), len(self.theirs[name]))
        if count < FEWEST_COUNTED:
            return Estimate(np.nan, np.nan)
        in_theirs = np.argsort(np.argsort(-self.theirs[name], kind="stable")) < count
        ours = self.ours["surroundings"][in_ours]
        theirs = self.theirs["surroundings"][in_theirs]
        noise = theirs.std() * self._in_only_one(in_ours, in_theirs) ** 0.5 / count
        return Estimate(ours.mean() / theirs.mean() - 1, noise / abs(theirs.mean()))

    def _cut(self, name: str, members: Any) -> Any:
        """The mass just below that of so many of our particles."""
        return self.particle_mass * corrected(
            members - 0.5, self.correction if name == "mass" else 0
        )

    def _in_only_one(self, in_ours: np.ndarray, in_theirs: np.ndarray) -> int:
        in_both = np.count_nonzero(in_ours[self.matched.ours] & in_theirs[self.matched.theirs])
        return max(int(in_ours.sum() + in_theirs.sum()) - 2 * int(in_both), 1)

    def _median_error(self, name: str) -> Estimate:
        ratios = twin_ratios(
            self.ours, self.theirs, self.matched, name, members=(TRUSTED_MEMBERS, np.inf)
        )
        if len(ratios) < FEWEST_TWINS:
            return Estimate(np.nan, np.nan)
        low, median, high = np.quantile(ratios, [0.16, 0.5, 0.84])
        # A median scatters √(π/2) times as much as a mean.
        return Estimate(median - 1, (high - low) / 2 * np.sqrt(np.pi / 2 / len(ratios)))

    def _least_mass(self, name: str) -> LeastMass:
        cuts = self._cuts(name)
        if not len(cuts):
            return LeastMass(np.nan, np.nan, np.nan)
        errors, noise = np.transpose([self._count_error(name, cut) for cut in cuts])
        sizes = abs(errors)
        is_off = sizes > np.maximum(COUNT_TOLERANCE, 2 * noise)  # or else it may be noise alone
        low = _passing_from(cuts, sizes - 2 * noise > COUNT_TOLERANCE)
        if is_off[-1]:
            return LeastMass(cuts[-1], min(low, cuts[-1]), np.inf, bound=">")
        mass = _passing_from(cuts, is_off)
        if noise[cuts == mass][0] > COUNT_TOLERANCE:
            return LeastMass(mass, low, np.inf, bound=">")
        return LeastMass(mass, low, _passing_from(cuts, sizes > COUNT_TOLERANCE))

    def _cuts(self, name: str) -> np.ndarray:
        """The masses, from the smallest halo's up, above which the reference has enough halos."""
        members = self.min_members * 10 ** (np.arange(6 * CUTS_A_DECADE) / CUTS_A_DECADE)
        cuts = self._cut(name, np.unique(np.rint(members)))
        counts = np.count_nonzero(self.theirs[name] > cuts[:, None], axis=1)
        return cuts[counts >= FEWEST_COUNTED]

    def _count_error(self, name: str, cut: float) -> Estimate:
        """The runs share their waves, so the noise is that of the halos which only one counts."""
        in_ours = self.ours[name] > cut
        in_theirs = self.theirs[name] > cut
        in_one = self._in_only_one(in_ours, in_theirs)
        return Estimate(in_ours.sum() / in_theirs.sum() - 1, np.sqrt(in_one) / in_theirs.sum())


def _passing_from(cuts: np.ndarray, fails: np.ndarray) -> float:
    """The lightest cut from which on none fails, or infinity if the heaviest does."""
    first = np.flatnonzero(fails).max(initial=-1) + 1
    return float(np.append(cuts, np.inf)[first])
