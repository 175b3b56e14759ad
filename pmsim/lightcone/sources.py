"""The sources that are lensed: at one redshift, or spread as a table of n(z) says."""

import re
from typing import NamedTuple

import numpy as np

from ..cosmology.background import Background
from ..errors import InputError
from ..files.paths import expanded
from ..findings import Findings
from ..spectra.columns import Columns, Unclear
from ..spectra.text import Abscissa, read_text_table

WHAT = "the table of sources"
SAMPLES = 4000  # at least, into which a table is cut
TOLERATED, REFUSED = 0.002, 0.2  # shares of a table's sources beyond the cone's end
_Z = re.compile(r"(?:photo|spec|true|mean|mid)?[\s_-]*(?:z|redshift)(?:s|[\s_\[(].*|[a-z]{2,6})?")
_NOT_Z = re.compile(r"a|scale.?factor|1 ?\+ ?z|(?:ln|log|lg)(?:10)?[\s_(]*(?:1 ?\+ ?)?z\)?|chi.*")
_UNCERTAINTY = re.compile(r"err|sig|std|unc")


class Sources(NamedTuple):
    redshifts: np.ndarray
    shares: np.ndarray  # which sum to 1

    def efficiency(self, background: Background, lenses: np.ndarray) -> np.ndarray:
        """The mean of 1 − χ/χ_s over the sources, for lenses at χ in Mpc/h. Nearer ones add 0."""
        knots = np.linspace(0, np.log1p(self.redshifts.max()), 2049)
        distances = [background.distance(a) for a in np.exp(-knots)]
        sources = np.maximum(np.interp(np.log1p(self.redshifts), knots, distances), 1e-300)
        return np.array([self.shares @ (np.maximum(sources - r, 0) / sources) for r in lenses])


def read_sources(given: float | str, z_max: float, findings: Findings) -> Sources:
    """One entry of lightcone.sources."""
    if not isinstance(given, str):
        return Sources(np.array([given]), np.ones(1))
    path = expanded(given, "lightcone.sources")
    try:
        table = read_text_table(path, WHAT, Abscissa("z", _is_time, least_rows=2))
        sources = _interpreted(table)
    except Unclear as problem:
        raise InputError(f"{WHAT} {path} {problem}") from None
    findings.warnings += [f"{WHAT} {path} {doubt}" for doubt in table.doubts]
    findings.notes.append(
        f"sources: {path}, at a mean z of {sources.shares @ sources.redshifts:.4g}"
    )
    beyond = sources.shares[sources.redshifts > z_max].sum()
    fault = (
        f"{beyond:.1%} of the sources in {path} lie beyond lightcone.z_max = {z_max:g}, where no "
        "matter lenses them. Raise z_max, or cut the table"
    )
    if beyond > REFUSED:
        raise InputError(f"{fault}.")
    findings.warnings += [fault] * bool(beyond > TOLERATED)
    return sources


def _is_time(title: str) -> bool:
    return "=" not in title and bool(_Z.fullmatch(title) or _NOT_Z.fullmatch(title))


def _interpreted(table: Columns) -> Sources:
    """Between points n(z) is linear. If each row has a bin's edges, it is constant within them."""
    z, n, title = _columns(table)
    if z.min() < 0 or z.max() > 1e4:
        raise Unclear(f"has redshifts from {z.min():g} to {z.max():g}. Keep them from 0 to 10000.")
    if z.shape[1] > 1:
        low, high = z.min(axis=1), z.max(axis=1)
        first = last = n if re.search("count|^num", title) else n * (high - low)
    else:
        order = (
            np.argsort(z[:, 0], kind="stable")
            if z[0] <= z[-1]
            else np.argsort(-z[:, 0], kind="stable")[::-1]
        )
        (low, high), n = (z[order[:-1], 0], z[order[1:], 0]), n[order]
        first, last = n[:-1] * (high - low), n[1:] * (high - low)
    pieces = SAMPLES // len(low) + 1
    t = (np.arange(pieces)[:, None] + 0.5) / pieces
    shares = (first + t * (last - first)).ravel()
    if shares.sum() <= 0.8 * abs(shares).sum():
        raise Unclear(
            "has an n(z) that is zero, or largely negative. Give n(z), not its logarithm."
        )
    return Sources((low + t * (high - low)).ravel(), shares / shares.sum())


def _columns(table: Columns) -> tuple[np.ndarray, np.ndarray, str]:
    """Those of redshifts, (rows, 1 or more), and that of n(z), with its title."""
    values, used = table.values, list(range(table.values.shape[1]))
    if len(used) > 2:  # then there may be an index, words, which read as zeros, or error bars
        has_index = np.array_equal(values[:, 0] - values[0, 0], np.arange(len(values)))
        used = used[has_index and not _is_time(table.title(0)) :]
        used = [n for n in used if values[:, n].any() and not _UNCERTAINTY.search(table.title(n))]
    redshifts = [n for n in used if _Z.fullmatch(table.title(n))]
    if table.titles and not redshifts:
        raise Unclear(f"has the columns {', '.join(table.titles)}. Give the redshift z, and n(z).")
    if not table.titles and len(used) > 1:
        steps = np.diff(values[:, used[0]])
        if steps.min() < 0 < steps.max():
            raise Unclear("must have z in its first column, in order. Or title them: z n.")
        is_binned = len(used) in (3, 4) and np.allclose(values[1:, used[0]], values[:-1, used[-2]])
        redshifts = used[:-1] if is_binned else used[:1]
    if len(rest := [n for n in used if n not in redshifts]) != 1 or not redshifts:
        raise Unclear(
            f"has {len(rest)} columns of numbers beside the redshift. Give each bin of sources a "
            "file of its own, with z and n(z)."
        )
    return values[:, redshifts], values[:, rest[0]], table.title(rest[0])
