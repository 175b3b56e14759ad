"""Interpret the columns of a table of n(z) by their titles, and refuse an ambiguous table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..files.columns import Abscissa, Columns, Unclear

SAMPLES = 4000  # at least, into which a table is cut
ONE_ROW_EACH = "Give one row to each z, in order, and one column to each bin of sources."

_OF_A_BIN = r"(?:(?:z|redshift|bin|edge)s?[\s_-]*)+"
_LOW = r"(?:low(?:er)?|lo|l|min|left|start|begin|from|inf)"
_HIGH = r"(?:high(?:er)?|hi|h|u|max|right|end|stop|to|up(?:per)?|sup)"
_Z = re.compile(r"(?:photo|spec|true|mean|mid)?[\s_-]*(?:z|redshift)(?:s|[\s_\[(].*|[a-z]{2,6})?")
_MIDDLE = re.compile(rf"{_OF_A_BIN}(?:mid(?:dle)?|cent(?:re|er)s?)")
_NOT_Z = re.compile(r"a|scale.?factor|1 ?\+ ?z|(?:ln|log|lg)(?:10)?[\s_(]*(?:1 ?\+ ?)?z\)?|chi.*")
_EDGE = re.compile(rf"(?:{_OF_A_BIN})?edges?")
_UNCERTAINTY = re.compile(r"err|sig|std|unc")
_WIDTH = re.compile(r"(?:d|δ|delta)[\s_]*z|(?:z|bin)?[\s_]*width")
_PER_BIN = re.compile(r"count|^num|^n[\s_]*(?:bin|gal|obj|src|sources?)s?\b|per[\s_]*bin|^frac")
_PER_REDSHIFT = re.compile(r"d_?z|dens|per[\s_]*(?:unit[\s_]*)?(?:z|redshift)")
_A_BIN = re.compile(r".*\d.*|(?:n|nz|n_z|dn_?dz|p|pz|bin)(?:[\s_(].*)?|all|total|sum")
_OTHER_QUANTITIES = {
    r"(?<![a-z])(?:log|lg|ln)(?![a-y])|d(?:ln|log)": "a logarithm, or is per unit of one",
    r"[kmg]pc|nbar|n_bar|comoving|(?<![a-z])vol|d_?chi|d_?v(?![a-z])": "about comoving volume",
    r"cdf|cumul|n\s*\(\s*[<>]": "a cumulative number",
    r"kernel|efficiency": "a lensing kernel",
    r"weight|^w(?:g?t)?$": "a weight, as in a catalogue of galaxies. Make a histogram of it",
}
_STATES_VOLUME = re.compile(
    r"comoving\s+(?:number\s+)?density|h\^?3\s*/?\s*mpc|\(h/mpc\)\^?3|mpc\^?-3"
)
_LABEL = re.compile(
    r"(?:tomo\w*|z|i)?[\s_]*bin(?:[\s_]*(?:id|index|name|number))?|tomo|tracer|sample"
)
_NEEDS_TITLES = re.compile(
    r"hist|edge|corner|(?<![a-z])(?:z_?)?(?:lo|low|hi|high|min|max|log|ln|log10)(?![a-z0-9]| *[=:])"
    r"|cumul|cdf|weight|catalog"
)
_STATES_EDGE = re.compile(r"(?:lower|left|upper|right)[\s-]+(?:bin[\s-]+)?edge")


class Distribution(NamedTuple):
    redshifts: np.ndarray
    shares: np.ndarray  # which sum to 1


class _Redshifts(NamedTuple):
    """The redshifts of a table: either the `points` of a curve, or the edges of bins."""

    columns: list[int]
    points: np.ndarray | None = None
    edges: tuple[np.ndarray, np.ndarray] | None = None


def _is_edge(title: str, side: str) -> bool:
    name = title.partition("[")[0].strip()
    return bool(
        re.fullmatch(rf"{_OF_A_BIN}{side}(?:[\s_-]*edges?)?|{side}[\s_-]+{_OF_A_BIN}", name)
    )


def _is_redshift(title: str) -> bool:
    is_edge = _is_edge(title, _LOW) or _is_edge(title, _HIGH) or _EDGE.fullmatch(title)
    return bool(is_edge or _Z.fullmatch(title) or _MIDDLE.fullmatch(title))


def _is_time(title: str) -> bool:
    return "=" not in title and bool(_is_redshift(title) or _NOT_Z.fullmatch(title))


REDSHIFT = Abscissa("z", "n(z)", _is_time, least_rows=2)


def distributions_in(table: Columns, most: int) -> dict[str, Distribution]:
    """The table's n(z) by their titles, if there are no more than `most`. Raises `Unclear`."""
    if not np.isfinite(table.values).all():
        row = np.flatnonzero(~np.isfinite(table.values).all(axis=1))[0]
        raise Unclear(f"has a value that is not finite in row {row + 1}. Correct it.")
    if len(table.titles) != table.values.shape[1]:
        table = table._replace(titles=())
    _refuse_a_long_table(table)
    used = _columns_in_use(table)
    z = _titled_redshifts(table, used) if table.titles else _untitled_redshifts(table, used)
    extremes = table.values[:, z.columns].min(), table.values[:, z.columns].max()
    if extremes[0] < 0 or extremes[1] > 1e4:
        raise Unclear(
            f"has redshifts from {extremes[0]:g} to {extremes[1]:g}. Keep them from 0 to 10000."
        )
    bins = [column for column in used if column not in z.columns]
    if not 0 < len(bins) <= most:
        raise Unclear(f"has {len(bins)} columns of n(z) that are not zero. Give from 1 to {most}.")
    _require_numbers_of_sources(table, bins)
    found = {}
    for column in bins:
        title = table.title(column)
        name = title if table.titles.count(title) == 1 else f"column {column + 1}"
        _require_one_curve(z, table.values[:, column], table.lines)
        found[name] = _sampled(z, table.values[:, column], title)
    return found


def _refuse_a_long_table(table: Columns) -> None:
    """Refuse a column that names the tomographic bin to which each row belongs."""
    for n, title in enumerate(table.titles):
        values = table.values[:, n]
        is_label = not (values % 1).any() and len(set(values)) < len(values)
        if len(table.titles) > 2 and _LABEL.fullmatch(title) and is_label:
            raise Unclear(
                f"has the column {title}, so z repeats for each bin of sources. {ONE_ROW_EACH}"
            )


def _require_one_curve(z: _Redshifts, n: np.ndarray, lines: Sequence[int]) -> None:
    """Refuse rows that would make an n(z) only if they were sorted or merged."""
    if z.edges:
        low, high = (edges[np.argsort(z.edges[0])] for edges in z.edges)
        if (low[1:] < (low + high)[:-1] / 2).any():
            raise Unclear(f"has bins in z that repeat or overlap. {ONE_ROW_EACH}")
        return
    points = np.asarray(z.points)
    steps = np.diff(points) * np.sign(points[-1] - points[0])
    is_staircase = not np.diff(n)[steps > 0].any()  # as the outline of a histogram is
    repeats = (steps == 0).sum() > 2 and not is_staircase
    if repeats or steps.min() < 0 or not steps.any():
        raise Unclear(
            f"has a z that repeats or is out of order on line {lines[steps.argmin() + 1]}, as in a "
            f"catalogue or a list of several bins. {ONE_ROW_EACH}"
        )
    # Between a catalogue's sorted redshifts, one gap is typically three times the next.
    changes = abs(np.diff(np.log(steps[steps > 0])))
    if len(changes) > 50 and np.median(changes) > np.log(2):
        raise Unclear("has redshifts at random, like a catalogue. Give a histogram of them.")


def _columns_in_use(table: Columns) -> list[int]:
    """The table's columns but for an index, error bars, and words, which read as zeros."""
    values = table.values
    columns = list(range(values.shape[1]))
    if len(columns) <= 2:
        return columns
    counts_rows = np.array_equal(values[:, 0] - values[0, 0], np.arange(len(values)))
    if counts_rows and not _is_time(table.title(0)):
        columns = columns[1:]
    columns = [n for n in columns if not _UNCERTAINTY.search(table.title(n))]
    # An empty bin stays, and is refused: without it, the later maps would move up.
    return [n for n in columns if n not in table.of_words]


def _titled_redshifts(table: Columns, used: list[int]) -> _Redshifts:
    columns = [n for n in used if _is_redshift(table.title(n))]
    if not columns:
        raise Unclear(f"has the columns {', '.join(table.titles)}. Give the redshift z, and n(z).")
    lows = [table.values[:, n] for n in columns if _is_edge(table.title(n), _LOW)]
    highs = [table.values[:, n] for n in columns if _is_edge(table.title(n), _HIGH)]
    if len(lows) == len(highs) == 1:
        if (highs[0] <= lows[0]).any():
            raise Unclear("has a bin whose upper edge is not above its lower one. Correct it.")
        return _Redshifts(columns, edges=(lows[0], highs[0]))
    if len(lows) + len(highs) == 1:
        return _Redshifts(columns, edges=_both_edges([*lows, *highs][0], is_lower=bool(lows)))
    if len(columns) > 1 and _abut(table.values[:, columns[0]], table.values[:, columns[-1]]):
        return _Redshifts(columns, edges=_ordered(table.values[:, columns]))
    if len(columns) > 1 or _EDGE.fullmatch(table.title(columns[0])):
        titles = ", ".join(table.title(n) for n in columns)
        raise Unclear(
            f"does not say what {titles} stand for. Title one column z, or the edges of the bins "
            "z_low and z_high."
        )
    _refuse_stated_edges(table)
    return _Redshifts(columns, points=table.values[:, columns[0]])


def _untitled_redshifts(table: Columns, used: list[int]) -> _Redshifts:
    """The first column is z. If the second or third continues it, those are the edges of bins."""
    first = table.values[:, used[0]]
    steps = np.diff(first)
    if steps.min() < 0 < steps.max():
        raise Unclear(f"has no z in order in its first column. {ONE_ROW_EACH} Title them: z n.")
    _refuse_an_unknown_header(table)
    for count in (2, 3):
        if len(used) > count and _abut(first, table.values[:, used[count - 1]]):
            return _Redshifts(used[:count], edges=_ordered(table.values[:, used[:count]]))
    _refuse_stated_edges(table)
    if any((abs(table.values[:, n] - first) <= abs(steps).max()).all() for n in used[1:-1]):
        raise Unclear(
            "has a second column that looks like redshifts, but no titles. Title them, as in: "
            "z_low z_high n."
        )
    return _Redshifts(used[:1], points=first)


def _refuse_an_unknown_header(table: Columns) -> None:
    """Without titles, only prose over two columns is harmless, unless it hints at other things."""
    header = [line for line in table.header if re.search("[a-zA-Z]", line) and "=" not in line]
    if not header:
        return
    words = re.findall(r"[^\s,;|#%!]+", header[-1].lower())
    are_titles = _is_time(words[0]) and (len(words) < 4 or _A_BIN.fullmatch(words[-1]))
    is_prose = table.values.shape[1] == 2 != len(words) and not are_titles
    if not is_prose or _NEEDS_TITLES.search(" ".join(header).lower()):
        raise Unclear(
            f"has the header {header[-1].strip()[:60]!r}, which is not understood. Put a title "
            "over each column that has numbers, as in: z n, or z_low z_high BIN1 BIN2."
        )


def _refuse_stated_edges(table: Columns) -> None:
    if _STATES_EDGE.search(" ".join(table.notes).lower()):
        raise Unclear(
            "speaks of the bins' edges in its header. Title the redshifts z_low, z_high or z_mid."
        )


def _abut(first: np.ndarray, last: np.ndarray) -> bool:
    """Whether the two are the edges of bins that follow each other, in either order."""
    return bool(np.allclose(first[1:], last[:-1]) or np.allclose(first[:-1], last[1:]))


def _ordered(redshifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return redshifts.min(axis=1), redshifts.max(axis=1)


def _both_edges(given: np.ndarray, is_lower: bool) -> tuple[np.ndarray, np.ndarray]:
    """The bins' lower and upper edges, from one of the two.

    Each bin reaches to the next. The one without a neighbour is as wide as the one beside it.
    """
    order = np.argsort(given)
    rising = given[order]
    if (np.diff(rising) <= 0).any():
        raise Unclear("has an edge that repeats. Give each bin one row.")
    other = np.empty_like(given)
    if is_lower:
        other[order] = np.append(rising[1:], 2 * rising[-1] - rising[-2])
        return given, other
    other[order] = np.append(max(2 * rising[0] - rising[1], 0), rising[:-1])
    return other, given


def _require_numbers_of_sources(table: Columns, bins: list[int]) -> None:
    """Refuse columns that the file says are something else."""
    titles = [table.title(column) for column in bins]
    for title in titles:
        for pattern, quantity in _OTHER_QUANTITIES.items():
            if re.search(pattern, title):
                raise Unclear(
                    f"has the column {title}, which is {quantity}. Keep only the redshifts and "
                    "dN/dz, the number of sources for each unit of redshift."
                )
    stated = _STATES_VOLUME.search(" ".join(table.notes).lower())
    if stated:
        raise Unclear(
            f"says {stated[0]!r}, so its n(z) seems to be per comoving volume. Give dN/dz, and "
            "remove those words."
        )
    if len(bins) == 1 or not table.titles:
        return
    are_alike = len({_is_per_bin(title) for title in titles}) == 1
    if not are_alike or any(_WIDTH.fullmatch(t) or not _A_BIN.fullmatch(t) for t in titles):
        raise Unclear(
            f"has the columns {', '.join(titles[:10])} beside the redshift. Keep only n(z), or "
            "title several bins of sources BIN1, BIN2 and so on."
        )


def _is_per_bin(title: str) -> bool:
    return bool(_PER_BIN.search(title) and not _PER_REDSHIFT.search(title))


def _sampled(z: _Redshifts, n: np.ndarray, title: str) -> Distribution:
    """Sample an n(z) finely. Between points n(z) is linear. Within a bin it is constant."""
    if z.edges:
        low, high = z.edges
        first = n if _is_per_bin(title) else n * (high - low)
        last = first
    else:
        low, high, first, last = _segments(np.asarray(z.points), n)
        if _is_per_bin(title) and not np.allclose(high - low, np.mean(high - low), rtol=0.02):
            raise Unclear(
                f"has {title}, the count in each of its uneven bins, but not their edges. Add "
                "z_low and z_high."
            )
    pieces = SAMPLES // len(low) + 1
    t = (np.arange(pieces)[:, None] + 0.5) / pieces
    shares = (first + t * (last - first)).ravel()
    if shares.sum() <= 0.8 * abs(shares).sum():
        raise Unclear(
            "has an n(z) that is zero, or largely negative. Give n(z), not its logarithm, and "
            "remove empty bins."
        )
    return Distribution((low + t * (high - low)).ravel(), shares / shares.sum())


def _segments(z: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, ...]:
    """The ends of the curve's segments in z, and n at either end times the segment's width."""
    if z[0] > z[-1]:
        z = z[::-1]
        n = n[::-1]
    return z[:-1], z[1:], n[:-1] * np.diff(z), n[1:] * np.diff(z)
