"""Recognises tables of linear spectra from CAMB, CLASS and elsewhere. It never guesses silently."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.cosmology import Cosmology
from ..config.tables import Initial
from ..files.columns import Columns, Unclear, is_wave_number
from ..files.numpy_table import is_numpy_file, read_numpy_table
from ..files.text_table import read_text_table
from .header import TableHeader
from .statements import statements

CAMB_WIDTHS = (7, 13)
CAMB_CDM = 1  # the places of CAMB's columns
CAMB_BARYONS = 2
CAMB_TOTAL = 6
CAMB_COLD = 7
HORIZON = 1e-3  # h/Mpc: on larger scales, all kinds of matter have the same transfer function
_CLASS_SPECIES = re.compile(r"-?t_(\w+)/k")
_LOGARITHM = r"(?:log|lg|ln)(?:10)?[\s_(]*"
_POWER_TITLE = re.compile(
    rf"(?:{_LOGARITHM})?(?:pk?(?:lin|nl|cb|z)?|power|(?:non-?)?lin(?:ear)?|nl|halofit)(?![a-z])"
)


@dataclass
class SpectrumTable:
    k: np.ndarray  # h/Mpc, ascending
    power: np.ndarray  # (Mpc/h)³, of the matter that clusters
    total: np.ndarray | None  # with the massive neutrinos, if the table has that too
    format: str
    redshift: float
    header: TableHeader
    transfer_unit: float  # takes a transfer function's power to k^n_s·(δ/k²)², with k in h/Mpc

    @property
    def has_amplitude(self) -> bool:
        return "transfer" not in self.format


class _Choice(NamedTuple):
    k: int
    weights: dict[int, float]  # of the columns that make the value
    format: str
    total: dict[int, float] | None = None  # the same, for all matter with the neutrinos


def read_columns(path: Path) -> Columns:
    return (
        read_numpy_table(path)
        if is_numpy_file(path)
        else read_text_table(path, "the spectrum table")
    )


def spectrum_in(table: Columns, name: str, initial: Initial, cosmology: Cosmology) -> SpectrumTable:
    """The spectrum in a table's columns. `name` is the file's. Raises `Unclear`."""
    choice = _choose(table, initial, cosmology)
    column = next(iter(choice.weights))
    format = choice.format
    lines = np.array(table.lines)
    header = TableHeader(statements(table, choice.k, column, name), initial, cosmology)
    header.require_linear()
    given = table.values[:, choice.k]
    values = table.values[:, list(choice.weights)]
    values = values @ list(choice.weights.values())
    if format == "auto":
        format = _power_or_logarithm(given, values, table.title(choice.k), table.title(column))
    k, power, rows = _as_power(format, k=given, values=values, cosmology=cosmology, lines=lines)
    header.require_smooth(k, power, rows)
    if initial.spectrum_format == "auto":
        _check_shape(k, power, format, cosmology.n_s)
    total = None
    if choice.total is not None:
        values = table.values[:, list(choice.total)] @ list(choice.total.values())
        total = _as_power(format, k=given, values=values, cosmology=cosmology, lines=lines)[1]
    elif cosmology.m_nu and len(choice.weights) == 1:
        header.expect_cold()
    length = header.length("transfer" not in format)
    unit = (
        length ** (-cosmology.n_s - 3)
        * (length if format == "class-transfer" else cosmology.h) ** 4
    )
    header.warnings += _header_warnings(table, k)
    k = k / length
    power = power * length**3
    total = None if total is None else total * length**3
    return SpectrumTable(
        k, power, total, format, redshift=header.redshift(), header=header, transfer_unit=unit
    )


def _choose(table: Columns, initial: Initial, cosmology: Cosmology) -> _Choice:
    format = initial.spectrum_format
    columns = initial.spectrum_columns
    width = table.values.shape[1]
    skipped = int(table.has_index)
    table = table._replace(values=table.values[:, skipped:], titles=table.titles[skipped:])
    if format == "auto" and any(title.startswith("d_") for title in table.titles):
        format = "class-transfer"
    elif format == "auto" and _looks_like_camb(table):
        format = "camb-transfer"
    titles = list(table.titles[: width - skipped])
    ks = [n for n, title in enumerate(titles) if is_wave_number(title)] or [0]
    find = {"class-transfer": _of_class, "camb-transfer": _of_camb}.get(format, _of_power)
    weights, total = find(table, titles, cosmology)
    total = total and {n + skipped: weight for n, weight in total.items()}
    if columns:
        if max(columns) > width or columns[0] == columns[1]:
            raise Unclear(f"has {width} columns. Give two of them as initial.spectrum_columns.")
        is_cold = columns[1] - 1 - skipped in weights and len(ks) == 1  # so the total belongs to it
        return _Choice(columns[0] - 1, {columns[1] - 1: 1.0}, format, total if is_cold else None)
    if not weights and width - skipped == 2:
        weights = {1 - ks[0]: 1.0}
    if not weights or (len(ks) > 1 and "transfer" not in format):
        raise Unclear(
            f"has {width} columns, and it is ambiguous which is meant. Name those of k and of the "
            f"value, as in initial.spectrum_columns = [{1 + skipped}, {2 + skipped}]."
        )
    weights = {n + skipped: weight for n, weight in weights.items()}
    return _Choice(ks[0] + skipped, weights, format, total)


_Found = tuple[dict[int, float], dict[int, float] | None]  # the weights: cold, and with neutrinos


def _of_class(table: Columns, titles: list[str], cosmology: Cosmology) -> _Found:
    all_titled = len(table.titles) == table.values.shape[1]
    matter = titles.index("d_m") if "d_m" in titles and all_titled else None
    if matter is not None and not cosmology.m_nu:
        return {matter: 1.0}, None
    if {"d_b", "d_cdm"} <= set(titles):
        baryons = titles.index("d_b")
        cold = titles.index("d_cdm")
        if all_titled or _agree_on_large_scales(table, baryons, cold):
            weights = _mixed(baryons, cold, cosmology)
            return weights, _class_total(table, titles, weights, cosmology) if all_titled else None
    return {}, None


def _class_total(
    table: Columns, titles: list[str], cold: dict[int, float], cosmology: Cosmology
) -> dict[int, float] | None:
    """The weights of all matter with the neutrinos, from CLASS's own format."""
    if not cosmology.m_nu:
        return None
    if "d_m" in titles:
        return {titles.index("d_m"): 1.0}
    species = [n for n, title in enumerate(titles) if title.startswith("d_ncdm")]
    if species:
        return _with_neutrinos(cold, species, cosmology)
    # d_tot may be diluted by dark energy, in which case it differs from cold matter at every k.
    if "d_tot" in titles and _agree_on_large_scales(table, titles.index("d_tot"), max(cold)):
        return {titles.index("d_tot"): 1.0}
    return None


def _with_neutrinos(
    cold: dict[int, float], species: list[int], cosmology: Cosmology
) -> dict[int, float]:
    share = cosmology.background.omega_nu / cosmology.omega_m
    hot = dict.fromkeys(species, share / len(species))
    return {n: weight * (1 - share) for n, weight in cold.items()} | hot


def _of_camb(table: Columns, titles: list[str], cosmology: Cosmology) -> _Found:
    if any(_CLASS_SPECIES.match(title) for title in titles):
        return _of_class_as_camb(table, titles, cosmology)

    def column(pattern: str, usual: int) -> int | None:
        titled = (n for n, title in enumerate(titles) if re.search(pattern, title))
        width = table.values.shape[1]
        return next(titled, usual if width in CAMB_WIDTHS and usual < width else None)

    total = column(r"^total(?!_)", CAMB_TOTAL)
    baryons = column("^baryon", CAMB_BARYONS)
    cdm = column("^cdm$", CAMB_CDM)
    species = {} if baryons is None or cdm is None else _mixed(baryons, cdm, cosmology)
    if total is None:
        return species, None
    reaches_horizon = table.values[:, 0].min() < HORIZON
    if cdm is not None and reaches_horizon and not _agree_on_large_scales(table, cdm, total):
        return species, None  # CLASS has written it, with a total that is not the matter's
    if not cosmology.m_nu:
        return {total: 1.0}, None
    cold = column("no_nu", CAMB_COLD)
    return species if cold is None else {cold: 1.0}, {total: 1.0}


def _of_class_as_camb(table: Columns, titles: list[str], cosmology: Cosmology) -> _Found:
    """CLASS's `format = camb`, whose total holds radiation and is diluted by dark energy.

    A species that is absent has a column of zeros.
    """
    names = [found[1] if found else "" for found in map(_CLASS_SPECIES.match, titles)]
    present = {name: n for n, name in enumerate(names) if table.values[:, n].any()}
    has_other_matter = any(name.startswith(("idm", "dcdm")) for name in present)
    if has_other_matter or len(titles) != table.values.shape[1] or not {"b", "cdm"} <= {*present}:
        return {}, None
    cold = _mixed(present["b"], present["cdm"], cosmology)
    if cosmology.m_nu and "ncdm" in present:
        return cold, _with_neutrinos(cold, [present["ncdm"]], cosmology)
    return cold, None


def _of_power(table: Columns, titles: list[str], cosmology: Cosmology) -> _Found:
    powers = [n for n, title in enumerate(titles) if _POWER_TITLE.match(title)]
    cold = [n for n in powers if cosmology.m_nu and re.search("cb|no_?nu", titles[n])]
    rest = [
        n for n in powers if n not in cold and not re.search("nl|non-?lin|halofit|nu", titles[n])
    ]
    total = {rest[0]: 1.0} if cold and len(rest) == 1 else None
    return {(cold or powers)[0]: 1.0} if len(cold or powers) == 1 else {}, total


def _mixed(baryons: int, cold: int, cosmology: Cosmology) -> dict[int, float]:
    share = cosmology.omega_b / cosmology.background.omega_cb
    return {baryons: share, cold: 1 - share}


def _looks_like_camb(table: Columns) -> bool:
    if any(title == "cdm" or title.startswith(("-t_cdm/", "t_cdm/")) for title in table.titles):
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


def _power_or_logarithm(k: np.ndarray, values: np.ndarray, k_title: str, title: str) -> str:
    if (
        title
        and k_title
        and bool(re.match(_LOGARITHM, k_title)) != bool(re.match(_LOGARITHM, title))
    ):
        raise Unclear(
            "has only one of k and P titled as a logarithm. Convert it, or set "
            "initial.spectrum_format."
        )
    if k_title.startswith("ln"):
        raise Unclear(
            "holds natural logarithms. Convert them, or if they are to base 10 after all, set "
            'initial.spectrum_format = "log10".'
        )
    if k.min() >= 0 and not k_title.startswith("l"):
        return "power"
    if abs(values).max() > 40 or abs(k).max() > 7:
        raise Unclear(
            "has a negative k, yet does not look like log10 k and log10 P. Convert it, or set "
            "initial.spectrum_format."
        )
    return "log10"


def _as_power(
    format: str, k: np.ndarray, values: np.ndarray, cosmology: Cosmology, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k, P and the line of each, in the table's units and with k ascending."""
    with np.errstate(all="ignore"):
        if format == "log10":
            k = 10**k
            values = 10**values
        elif format == "camb-transfer":  # δ/k², with k in 1/Mpc
            values = k**cosmology.n_s * values**2
        elif format == "class-transfer":  # δ
            values = k ** (cosmology.n_s - 4) * values**2
    repeats = (np.diff(k, prepend=np.nan) == 0) & (np.diff(values, prepend=np.nan) == 0)
    order = np.flatnonzero((k != 0) & ~repeats)[:: 1 if k[0] < k[-1] else -1]
    k = k[order]
    values = values[order]
    lines = lines[order]
    bad = ~(np.isfinite(k) & np.isfinite(values) & (k > 0) & (values > 0))
    if bad.any() or len(k) < 4:
        raise Unclear(
            f"needs a positive k and P on line {lines[bad][0] if bad.any() else 1}. Remove the "
            "line, or set initial.spectrum_format or initial.spectrum_columns if it is misread."
        )
    turns = np.flatnonzero(np.diff(k) <= 0)
    if turns.size:
        raise Unclear(
            f"has a k that repeats or turns back on line {lines[turns[0] + 1]}. Keep one spectrum "
            "in the file, or set initial.spectrum_columns if k is in another column."
        )
    return k, values, lines


def _check_shape(k: np.ndarray, power: np.ndarray, format: str, n_s: float) -> None:
    """Catch a T(k) or a Δ²(k) taken for P(k), which normalising to sigma8 would hide."""
    if format not in ("power", "log10"):
        return
    large = k <= 3e-3
    x = np.log(k)
    y = np.log(power)
    early = (y[large][-1] - y[0]) / (x[large][-1] - x[0]) if large.sum() > 1 else n_s
    late = (y[-1] - y[-3]) / (x[-1] - x[-3])
    if abs(early) < 0.3 and late < -0.5:
        kind = 'a transfer function. If it is, set initial.spectrum_format = "camb-transfer"'
    elif early > 3 or (k[-1] > 1 and -0.5 < late < early - 0.3):
        kind = "the dimensionless Δ²(k). If it is, convert it"
    else:
        return
    raise Unclear(f'is shaped like {kind}; if it is P(k), set spectrum_format = "{format}".')


def _header_warnings(table: Columns, k: np.ndarray) -> list[str]:
    """Signs that the header was copied from another file."""
    warnings = []
    width = table.values.shape[1]
    if table.titles and len(table.titles) != width:
        warnings.append(f"has {len(table.titles)} titles for {width} columns")
    stated = re.search(r"k=\S+ to (\d[\d.]*(?:e[-+]?\d+)?) h/Mpc", "\n".join(table.notes))
    if stated and not np.isclose(float(stated[1]), k[-1], rtol=0.1):
        warnings.append(f"says that k ends at {stated[1]} where it ends at {k[-1]:.4g} h/Mpc")
    return warnings
