"""The sources that are lensed: at one redshift, or spread as a table of n(z) says."""

from typing import NamedTuple

import numpy as np
import xxhash

from ..config.tables import Lightcone
from ..cosmology.background import Background
from ..errors import InputError
from ..files.columns import Unclear
from ..files.paths import expanded
from ..findings import Findings
from .source_files import WHAT, read_columns
from .source_tables import distributions_in

MOST_MAPS = 100
TOLERATED = 0.002  # the share of a table's sources that may lie beyond the cone's end
REFUSED = 0.2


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


def all_sources(settings: Lightcone, findings: Findings) -> list[Sources]:
    """The sources of each map that lightcone.sources asks for, in order."""
    found = []
    for given in settings.sources:
        found += read_sources(given, settings.z_max or 0, findings)
        if len(found) > MOST_MAPS:
            raise InputError(
                f"lightcone.sources asks for more than {MOST_MAPS} maps, with the bins in {given}. "
                "Give fewer."
            )
    return found


def read_sources(given: float | str, z_max: float, findings: Findings) -> list[Sources]:
    """The sources in one entry of lightcone.sources. A table may hold several bins of them."""
    if not isinstance(given, str):
        return [Sources.at(given)]
    path = expanded(given, "lightcone.sources")
    try:
        table = read_columns(path)
        distributions = distributions_in(table, MOST_MAPS)
    except Unclear as problem:
        raise InputError(f"{WHAT} {path} {problem}") from None
    findings.warnings += [f"{WHAT} {path} {doubt}" for doubt in table.doubts]

    found = []
    digest = xxhash.xxh3_64()
    for title, (redshifts, shares) in distributions.items():
        suffix = f", {title}" if len(distributions) > 1 else ""
        found.append(Sources(path.name + suffix, redshifts, shares))
        _check_range(found[-1], f"{path}{suffix}", z_max, findings)
        digest.update(np.array([redshifts, shares], np.float32).data)
    findings.digests[f"{given} in lightcone.sources"] = digest.hexdigest()
    return found


def _check_range(sources: Sources, name: str, z_max: float, findings: Findings) -> None:
    mean = sources.shares @ sources.redshifts
    findings.notes.append(f"sources: {name}, at a mean z of {mean:.4g}")
    beyond = sources.shares[sources.redshifts > z_max].sum()
    fault = (
        f"{beyond:.1%} of the sources in {name} lie beyond lightcone.z_max = {z_max:g}, where no "
        "matter lenses them. Raise z_max, or cut the table"
    )
    if beyond > REFUSED:
        raise InputError(f"{fault}.")
    if beyond > TOLERATED:
        findings.warnings.append(fault)
