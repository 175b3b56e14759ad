"""The sources that are lensed: at one redshift, or spread as a table of n(z) says."""

from typing import NamedTuple

import numpy as np
import xxhash

from ..config.tables import Lightcone
from ..cosmology.background import Background
from ..diagnostics import Diagnostics
from ..errors import InputError
from ..files.columns import Unclear
from ..files.paths import expanded
from .source_files import WHAT, read_columns
from .source_tables import distributions_in

MOST_MAPS = 100
TOLERATED = 0.01  # the share of κ's variance that may lie beyond the cone's end
LENSES = 256  # distances at which that is summed


class Sources(NamedTuple):
    """The sources of one map of convergence."""

    name: str
    redshifts: np.ndarray
    shares: np.ndarray  # which sum to 1

    @classmethod
    def at(cls, redshift: float) -> "Sources":
        return cls(str(redshift), np.array([redshift]), np.ones(1))

    def efficiency(self, background: Background, lenses: np.ndarray) -> np.ndarray:
        """The mean of 1 − χ/χ_s over the sources, for lenses at χ in Mpc/h. Nearer ones add 0."""
        knots = np.linspace(0, np.log1p(self.redshifts.max()), 2049)
        distances = [background.distance(a) for a in np.exp(-knots)]
        sources = np.maximum(np.interp(np.log1p(self.redshifts), knots, distances), 1e-300)
        return np.array([self.shares @ (np.maximum(sources - r, 0) / sources) for r in lenses])


def all_sources(
    settings: Lightcone, background: Background, diagnostics: Diagnostics
) -> list[Sources]:
    """The sources of each map that lightcone.sources asks for, in order."""
    found = []
    for given in settings.sources:
        found += read_sources(given, diagnostics)
        if len(found) > MOST_MAPS:
            raise InputError(
                f"lightcone.sources asks for more than {MOST_MAPS} maps, with the bins in {given}. "
                "Give fewer."
            )
    for sources in found:
        _check_range(sources, settings.z_max or 0, background, diagnostics)
    return found


def read_sources(given: float | str, diagnostics: Diagnostics) -> list[Sources]:
    """The sources in one entry of lightcone.sources. A table may hold several bins of them."""
    if not isinstance(given, str):
        return [Sources.at(given)]
    path = expanded(given, "lightcone.sources")
    try:
        table = read_columns(path)
        distributions = distributions_in(table, MOST_MAPS)
    except Unclear as problem:
        raise InputError(f"{WHAT} {path} {problem}") from None

    found = []
    digest = xxhash.xxh3_64()
    for title, (redshifts, shares) in distributions.items():
        suffix = f", {title}" if len(distributions) > 1 else ""
        found.append(Sources(path.name + suffix, redshifts, shares))
        diagnostics.notes.append(
            f"sources: {path}{suffix}, at a mean z of {shares @ redshifts:.4g}"
        )
        digest.update(np.array([redshifts, shares], np.float32).data)
    diagnostics.digests[f"{given} in lightcone.sources"] = digest.hexdigest()
    return found


def _check_range(
    sources: Sources, z_max: float, background: Background, diagnostics: Diagnostics
) -> None:
    """Refuse sources of whose lensing too much is due to matter beyond the cone's end."""
    beyond = sources.shares[sources.redshifts > z_max * (1 + 1e-9)].sum()
    if not beyond:
        return
    # Each lens adds (χ·efficiency·D/a)² to the variance, and D/a is nearly constant.
    farthest = background.distance(1 / (1 + sources.redshifts.max()))
    lenses = (np.arange(LENSES) + 0.5) * farthest / LENSES
    variances = np.square(lenses * sources.efficiency(background, lenses))
    lost = variances[lenses > background.distance(1 / (1 + z_max))].sum() / variances.sum()
    words = (
        f"{beyond:.1%} of the sources in {sources.name} lie beyond lightcone.z_max = {z_max:g}, "
        f"so their κ lacks about {lost:.1%} of its variance"
    )
    if lost > TOLERATED:
        diagnostics.faults.append(f"{words}. Raise z_max, or cut the table")
    else:
        diagnostics.notes.append(words)
