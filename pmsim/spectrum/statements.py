"""Collects what a table says about itself, in its titles, its notes and its file's name."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..files.columns import Columns

# The places where a table can state something, from the most certain to the least:
TITLE = "column's title"
NOTES = "header"
NAME = "name"

_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_IS = r"""['"]?\s*[=:]\s*['"\[]?\s*"""
_REDSHIFT = re.compile(
    rf"""(?: (?<![\w-]) z (?:_?(?:pk|out|output))? {_IS}         # z = 1, z_pk: 1
           | \b redshifts? (?:\(1\))? (?:{_IS} | \s+(?:of\s+)?)  # redshift 1
           | \b at \s z \s+
         ) {_NUMBER}""",
    re.VERBOSE,
)
_SCALE_FACTOR = re.compile(
    rf"(?:(?<![\w-])a{_IS}|\b(?:scale|expansion)[ _-]?factor(?:{_IS}|\s+)){_NUMBER}"
)
_IN_A_WORD = re.compile(
    r"(?:(?<![a-z])|(?<=pk)|(?<=\bp))(z|redshift|a)[_=-]?(\d+(?:[.p]\d+)?)(?![\da-z])"
)
_OTHER_TIMES = re.compile(  # redshifts that are not the table's
    r"(?:sigma|σ)[_ ]?8\s*(?:\([^)]*\)|(?:[=:]\s*[\d.]+\s*)?\(?(?:at|@)\s*z\s*=\s*[\d.]+)"
    r"|(?:re?io\w*|re|drag|star|start\w*|initial)[ _]redshift\W*[\d.]+|z\d+(?=_[pt]k(?:_\w+)?\.dat)"
)
_NON_LINEAR = re.compile(
    r"non[-_ ]?lin|halofit|hm_?code|(?:(?<![a-z])|(?<=\bp)|(?<=\bpk))nl(?![a-z])"
)
_DENIED = re.compile(
    r"(?:\bno|\bnot|\bwithout)\s+(?:non[-_ ]?lin\w*|halofit|hm_?code)|f_?nl"
    r"|(?:non[-_ ]?lin|halofit|hm_?code)[\w ]*\W+(?:0|f|false|no|none|off|nonlinear_none)\b"
    r"|(?:halofit|hm_?code)_\w+"
)
_LINEAR = re.compile(r"(?<![a-z])(?<!non[-_ ])(?:pk?)?lin(?:ear)?(?![a-z])")
_COLD = re.compile(r"(?<![a-z])(?:pk?)?(?:cb|bc|no_?nu|cold|cdm\s*\+\s*b\w*)(?![a-z])")

_H = r"(?:little)?h(?:inv)?(?:\^?-?\d)?"
_UNIT = re.compile(
    rf"""(?<![a-z]) (?: (?:1|inv\w*|per|{_H}) \s*[/*_ ]?\s* | / )?  # 1/, inverse, h/ or h^-3
         \(? ([kmg])pc (?:\s*[/*_ ]?\s* {_H}(?![a-z]))? \)?         # Mpc or (Mpc/h)
         \s* \^? (-?[13]\b)?                                        # the power
         (?:\s*[/ ]\s* {_H}(?![a-z]))?                              # /h^3""",
    re.VERBOSE,
)
_HAS_H = re.compile(rf"(?<![a-z]){_H}(?:(?![a-z])|(?=[kmg]pc))|pch(?![a-z])|^kh")
_PARAMETERS = {
    "sigma8": r"(?:sigma|σ)_? ?8(?:\(z ?= ?0\))?",
    "omega_m": r"omega_?(?:m|0|matter)0?",
    "h": r"h|hubbleparam",
}


class Unit(NamedTuple):
    """The length in a unit of k or of P."""

    mpc: float
    has_h: bool


class Statement(NamedTuple):
    subject: str  # "redshift", "k unit", "P unit", "linear", "cold", or a key of [cosmology]
    value: Any
    where: str
    words: str


def statements(table: Columns, k_column: int, column: int, name: str) -> list[Statement]:
    """About the given columns of k and of the value."""
    found = list(_of_kind(_plain(table.title(column)), TITLE)) + list(_of_kind(name.lower(), NAME))
    for subject, title in (("k unit", table.title(k_column)), ("P unit", table.title(column))):
        scale = re.search("([kmg])pc", title)
        has_h = bool(_HAS_H.search(_plain(title)))
        if scale or (has_h and subject == "k unit"):
            found.append(Statement(subject, _unit(scale[1] if scale else "m", has_h), TITLE, title))
    for n, title in enumerate(table.titles[: table.values.shape[1]]):
        if title in ("z", "redshift"):
            found += [Statement("redshift", z, TITLE, title) for z in np.unique(table.values[:, n])]
    for note in map(_plain, table.notes):
        found += [*_of_kind(note, NOTES), *_units_in(note), *_parameters_in(note)]
    if re.search(r"(?<![a-z])(?:no_?h|invmpc|permpc)(?![a-z])", name.lower()):
        found.append(Statement("k unit", Unit(1, False), NAME, name))
    return found


def _plain(text: str) -> str:
    """The text in lower case, and without superscripts or TeX."""
    text = text.lower().translate(str.maketrans({"³": "^3", "⁻": "^-", "¹": "1", "$": None}))
    return re.sub(r"\\(?:mathrm|rm|text|[,;! ])|\\|[{}]", "", text).replace("**", "^")


def _of_kind(text: str, where: str) -> Iterator[Statement]:
    """What a text says of the spectrum's kind and redshift."""
    times = _OTHER_TIMES.sub("", text)
    pairs = [("z", z) for z in _REDSHIFT.findall(times)]
    pairs += [("a", a) for a in _SCALE_FACTOR.findall(times)]
    for kind, number in pairs + (_IN_A_WORD.findall(times) if where != NOTES else []):
        value = float(re.sub("[,p]", ".", number))
        if kind != "a" or (0 < value <= 1 and (where == NOTES or not number.isdigit())):
            yield Statement("redshift", 1 / value - 1 if kind == "a" else value, where, text)
    if _NON_LINEAR.search(_DENIED.sub("", text)):
        yield Statement("linear", value=False, where=where, words=text)
    if _LINEAR.search(text):
        yield Statement("linear", value=True, where=where, words=text)
    if _COLD.search(text):
        yield Statement("cold", value=True, where=where, words=text)


def _units_in(note: str) -> Iterator[Statement]:
    """Units that stand by themselves. Those after a number belong to it, as in a pivot scale."""
    note = re.sub(r"km\W*s(?:ec)?\W*1?\W*mpc\S*", "", note)
    for found in _UNIT.finditer(note):
        if re.search(r"(?<![\w^-])\d[\d.e+-]*\s*[(\[]*\s*$|\d\.\d*$", note[: found.start()]):
            continue
        is_inverse = found[2] == "-1" or re.match(r"1|inv|per|/|(?:little)?h\s*/", found[0])
        if is_inverse or found[2] == "3" or re.search(r"\bunits?\b", note):
            subject = "P unit" if found[2] == "3" else "k unit"
            has_h = bool(_HAS_H.search(found[0]) or (is_inverse and "k/h" in note))
            yield Statement(subject, _unit(found[1], has_h), NOTES, note)
    if re.search(
        r"\b(?:no|without|free of)\s+(?:any )?(?:factors? of |little[ -]?)?h\b|\bh-free", note
    ):
        yield Statement("k unit", Unit(1, False), NOTES, note)


def _unit(prefix: str, has_h: bool) -> Unit:
    return Unit({"k": 1e-3, "m": 1, "g": 1e3}[prefix], has_h)


def _parameters_in(note: str) -> Iterator[Statement]:
    for key, names in _PARAMETERS.items():
        for number in re.findall(rf"(?<![\w/^*])(?:{names}){_IS}(\d*\.\d+)", note):
            yield Statement(key, float(number), NOTES, note)
