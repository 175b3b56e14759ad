"""Recognises tables of linear spectra from CAMB, CLASS and elsewhere. It never guesses silently."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError
from .columns import Columns, is_wave_number, read_columns

CAMB_WIDTHS = (7, 13)
CAMB_TOTAL = 6
_POWER_TITLE = re.compile(r"(?:(?:log|lg|ln)(?:10)?[\s_(]*)?(?:p|pk|plin|power)(?![a-z])")
_REDSHIFT = re.compile(r"(?:\bz\s*[=:]|\bredshift\s*[=:]?)\s*(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)", re.I)


@dataclass
class SpectrumTable:
    k: np.ndarray  # h/Mpc, ascending
    power: np.ndarray  # (Mpc/h)³, but of arbitrary amplitude if it comes from a transfer function
    format: str
    redshift: float | None  # from the header
    doubts: list[str] = field(default_factory=list)

    @property
    def has_amplitude(self) -> bool:
        return "transfer" not in self.format


def read_spectrum_table(
    path: Path,
    *,
    n_s: float,
    h: float,
    baryon_fraction: float,
    format: str = "auto",
    columns: tuple[int, int] | None = None,
    units: str | None = None,
) -> SpectrumTable:
    """`format`, `columns` (from 1) and `units` are the keys `initial.spectrum_*`."""
    table = read_columns(path, "the spectrum table")
    try:
        chosen = _named_columns(table, format, baryon_fraction, columns)
        k_column, weights, found = chosen
        k, values = table.values[:, k_column], table.values[:, list(weights)] @ [*weights.values()]
        k_title = table.titles[k_column] if k_column < len(table.titles) else ""
        if found == "auto":
            found = _power_or_logarithm(k, values, k_title)
        k, power = _as_power(found, k, values, n_s, np.array(table.lines))
        if format == "auto":
            _check_shape(k, power, found, n_s)
        if _in_plain_mpc(k_title, units):
            k, power = k / h, power * h**3
    except _Unclear as problem:
        raise InputError(f"the spectrum table {path} {problem}") from None
    stated = _REDSHIFT.search("\n".join(table.header))
    redshift = float(stated[1].replace(",", ".")) if stated else None
    return SpectrumTable(k, power, found, redshift, _doubts(table, k))


class _Unclear(Exception):
    """Its text completes the sentence "the spectrum table PATH ..."."""


def _named_columns(
    table: Columns, format: str, baryon_fraction: float, columns: tuple[int, int] | None
) -> tuple[int, dict[int, float], str]:
    """The column of k, the weights of the columns that make the value, and the format if known."""
    width = table.values.shape[1]
    titles = table.titles[:width]
    is_class = any(title.startswith("d_") for title in titles)
    is_camb = not is_class and (_looks_like_camb(table) or format == "camb-transfer")
    if format == "auto" and (is_class or is_camb):
        format = "class-transfer" if is_class else "camb-transfer"
    if columns:
        if max(columns) > width or columns[0] == columns[1]:
            raise _Unclear(f"has {width} columns. Give two of them as initial.spectrum_columns.")
        return columns[0] - 1, {columns[1] - 1: 1.0}, format

    ks = [n for n, title in enumerate(titles) if is_wave_number(title)] or [0]
    if format == "class-transfer" and "d_m" in titles and len(table.titles) == width:
        return ks[0], {titles.index("d_m"): 1.0}, format
    if format == "class-transfer" and {"d_b", "d_cdm"} <= set(titles):
        baryons, cold = titles.index("d_b"), titles.index("d_cdm")
        if len(table.titles) == width or _agree_on_large_scales(table, baryons, cold):
            return ks[0], {baryons: baryon_fraction, cold: 1 - baryon_fraction}, format
    totals = [n for n, title in enumerate(titles) if re.search(r"total|t_tot/", title)]
    if format == "camb-transfer" and (totals or width in CAMB_WIDTHS):
        return ks[0], {totals[0] if totals else CAMB_TOTAL: 1.0}, format
    powers = [n for n, title in enumerate(titles) if _POWER_TITLE.match(title)]
    if width == 2:
        return ks[0], {1 - ks[0]: 1.0}, format
    if len(ks) == len(powers) == 1 and format in ("auto", "power", "log10"):
        return ks[0], {powers[0]: 1.0}, format
    raise _Unclear(
        f"has {width} columns, and it is ambiguous which is meant. Name those of k and of the "
        "value, as in initial.spectrum_columns = [1, 2]."
    )


def _looks_like_camb(table: Columns) -> bool:
    if any(title == "cdm" or title.startswith("-t_cdm") for title in table.titles):
        return True
    # Far outside the horizon, cold matter and the total are equal and photons have 4/3 of that.
    first = table.values[np.argmin(table.values[:, 0])]
    return (
        len(first) in CAMB_WIDTHS
        and _agree_on_large_scales(table, 1, CAMB_TOTAL)
        and not np.allclose(first[1:], first[1], rtol=0.05)
        and not any(map(_POWER_TITLE.match, table.titles))
    )


def _agree_on_large_scales(table: Columns, one: int, other: int) -> bool:
    first = table.values[np.argmin(table.values[:, 0])]
    return bool(np.isclose(first[one], first[other], rtol=0.02, atol=0))


def _power_or_logarithm(k: np.ndarray, values: np.ndarray, k_title: str) -> str:
    if k_title.startswith("ln"):
        raise _Unclear(
            "holds natural logarithms. Convert them, or if they are to base 10 after all, set "
            'initial.spectrum_format = "log10".'
        )
    if k.min() >= 0 and not k_title.startswith("l"):
        return "power"
    if abs(values).max() > 40 or abs(k).max() > 7:
        raise _Unclear(
            "has a negative k, yet does not look like log10 k and log10 P. Convert it, or set "
            "initial.spectrum_format."
        )
    return "log10"


def _as_power(
    format: str, k: np.ndarray, values: np.ndarray, n_s: float, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        if format == "log10":
            k, values = 10**k, 10**values
        elif format != "power":  # CAMB gives δ/k², and CLASS gives δ
            values = k ** (n_s if format == "camb-transfer" else n_s - 4) * values**2
    repeats = (np.diff(k, prepend=np.nan) == 0) & (np.diff(values, prepend=np.nan) == 0)
    order = np.flatnonzero((k != 0) & ~repeats)[:: 1 if k[0] < k[-1] else -1]
    k, values, lines = k[order], values[order], lines[order]
    bad = ~(np.isfinite(k) & np.isfinite(values) & (k > 0) & (values > 0))
    if bad.any() or len(k) < 4:
        raise _Unclear(
            f"needs a positive k and P on line {lines[bad][0] if bad.any() else 1}. Remove the "
            "line, or set initial.spectrum_format or initial.spectrum_columns if it is misread."
        )
    if (turns := np.flatnonzero(np.diff(k) <= 0)).size:
        raise _Unclear(
            f"has a k that repeats or turns back on line {lines[turns[0] + 1]}. Keep one spectrum "
            "in the file, or set initial.spectrum_columns if k is in another column."
        )
    return k, values


def _check_shape(k: np.ndarray, power: np.ndarray, format: str, n_s: float) -> None:
    """Catch a T(k) or a Δ²(k) taken for P(k), which normalising to sigma8 would hide."""
    if format not in ("power", "log10"):
        return
    large = k <= 3e-3
    x, y = np.log(k), np.log(power)
    early = (y[large][-1] - y[0]) / (x[large][-1] - x[0]) if large.sum() > 1 else n_s
    late = (y[-1] - y[-3]) / (x[-1] - x[-3])
    if abs(early) < 0.3 and late < -0.5:
        kind = 'a transfer function. If it is, set initial.spectrum_format = "camb-transfer"'
    elif early > 3 or (k[-1] > 1 and -0.5 < late < early - 0.3):
        kind = "the dimensionless Δ²(k). If it is, convert it"
    else:
        return
    raise _Unclear(f'is shaped like {kind}; if it is P(k), set spectrum_format = "{format}".')


def _in_plain_mpc(k_title: str, units: str | None) -> bool:
    if units is None and "mpc" in k_title and "h" not in k_title:
        raise _Unclear(
            f'titles its k "{k_title}", without h. Set initial.spectrum_units = "1/Mpc" if that '
            'is right, or else "h/Mpc".'
        )
    return units == "1/mpc"


def _doubts(table: Columns, k: np.ndarray) -> list[str]:
    """Signs that the header was copied from another file."""
    doubts, width = [], table.values.shape[1]
    if table.titles and len(table.titles) != width:
        doubts.append(f"has {len(table.titles)} titles for {width} columns")
    stated = re.search(r"k=\S+ to (\d[\d.]*(?:e[-+]?\d+)?) h/Mpc", "\n".join(table.header))
    if stated and not np.isclose(float(stated[1]), k[-1], rtol=0.1):
        doubts.append(f"says that k ends at {stated[1]} where it ends at {k[-1]:.4g} h/Mpc")
    return doubts
