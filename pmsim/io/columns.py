"""Splits a text table into its header and its numbers, however it was saved."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..files.text import read_text

LIMIT_MIB = 32
LIMIT_ROWS = 200_000
_COMMENT = re.compile(r"#|%|!|//")
_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""})
_SIGNS |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_NUMERIC = re.compile(r"[-+]?(?:[.,]?\d[\d.,]*(?:[eEdD]?[-+]?\d{1,3})?|nan|inf(?:inity)?)", re.I)
_FORTRAN_EXPONENT = re.compile(r"[dD]|(?<=\d)(?=[-+])")  # 1.0D-03, and 1.0-100


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(rf"[-+]?{whole}(?:[{point}]\d*)?(?:[eEdD][-+]?\d+|[-+]\d{{3}})?")


_WITH_POINT, _WITH_COMMA = _number_pattern(".", ","), _number_pattern(",", ".")


class Columns(NamedTuple):
    header: list[str]  # the lines before the numbers
    titles: list[str]  # of the columns, in lower case; empty if there are none
    values: np.ndarray  # (rows, columns)
    lines: list[int]  # the line number of each row


def read_columns(path: Path, what: str) -> Columns:
    lines = read_text(path, what, LIMIT_MIB).translate(_SIGNS).split("\n")
    if len(lines) > 2 * LIMIT_ROWS or sum(map(bool, lines)) > LIMIT_ROWS:
        raise InputError(f"{what} {path} has more than {LIMIT_ROWS} lines. Thin it out.")
    cells = {n: _cells(_COMMENT.split(line, 1)[0]) for n, line in enumerate(lines, start=1)}
    cells = {n: row for n, row in cells.items() if row}
    kinds = {n: tuple(bool(_NUMERIC.fullmatch(c)) for c in row) for n, row in cells.items()}
    # Which cells of a row are numbers. Columns of text, such as notes, are read as zeros.
    tally = Counter(kind for kind in kinds.values() if sum(kind) > 1)
    usual = max(tally, key=tally.__getitem__, default=())
    rows = [n for n, kind in kinds.items() if kind == usual]
    if len(rows) < 4:
        raise InputError(f"{what} {path} must have at least 4 rows of numbers, with k and a value.")
    header = [line for line in lines[: rows[0] - 1] if line.strip(' \t,;#"')]
    width, numeric = len(usual), set(rows)
    for n, row in cells.items():
        # Titles and footnotes may stand around the numbers, but no broken row among them.
        is_data = rows[0] <= n <= rows[-1] or (_NUMERIC.fullmatch(row[0]) and len(row) == width)
        is_data = is_data or (n > rows[-1] and _NUMERIC.match(row[0]) and len(row) < width)
        is_title_again = n > rows[0] and lines[n - 1] in header
        if is_data and not is_title_again and n not in numeric:
            raise InputError(
                f"line {n} of {what} {path} should hold {sum(usual)} numbers like the others, "
                f"but is {lines[n - 1].strip()[:60]!r}. Correct it, or put # in front."
            )
    kept = {
        n: [c if wanted else "0" for c, wanted in zip(cells[n], usual, strict=True)] for n in rows
    }
    values = _numbers(kept, f"{what} {path}")
    return Columns(header, _titles(header, width), values, rows)


def _cells(line: str) -> list[str]:
    """A comma is a separator unless semicolons, tabs or spaces already do that job."""
    line, words = line.strip(), line.split()
    if ";" in line or "|" in line:
        cells = re.split("[;|]", re.sub(r"(?<=\d) (?=\d{3}\b)", "", line))  # 1 066,8
    elif "," not in line or (len(words) > 1 and not re.search(r'[\s"],|,[\s"]|^,|,$', line)):
        cells = words
    else:
        cells = next(csv.reader([line[:100_000]], skipinitialspace=True))
    return [cell for cell in (cell.strip(" \t\"'") for cell in cells) if cell]


def _numbers(rows: dict[int, list[str]], name: str) -> np.ndarray:
    """One decimal mark must fit the whole table."""
    misfits = []
    for pattern, marks in ((_WITH_POINT, {",": ""}), (_WITH_COMMA, {".": "", ",": "."})):
        wrong = (
            (n, cell) for n, row in rows.items() for cell in row if not pattern.fullmatch(cell)
        )
        if (misfit := next(wrong, None)) is None:
            text = " ".join(cell for row in rows.values() for cell in row)
            text = _FORTRAN_EXPONENT.sub("e", text.translate(str.maketrans(marks)))
            return np.array(text.split(), float).reshape(len(rows), -1)
        misfits.append(misfit)
    n, cell = max(misfits)
    raise InputError(
        f"line {n} of {name} has {cell!r}, which is not a finite number written like the others. "
        "Correct it, or put # in front of the line."
    )


def _titles(header: list[str], width: int) -> list[str]:
    """From the last line of the header that can be read as one title for each column."""
    for line in reversed(header):
        line = line.lower().lstrip("#%!/ \t")
        if re.match(r"1:\s*\S", line):  # as CLASS numbers them
            return [title.strip(' \t,;"') for title in re.split(r"(?:^|[\s,;\"]+)\d+:", line)[1:]]
        with_units = re.sub(r"\s+(?=[(\[])", "", line)
        for titles in (re.split(r"[;,\t|]", line), re.split(r"\s{2,}", line), with_units.split()):
            titles = [title.strip(" \t\"'") for title in titles]
            for candidate in (titles, [title for title in titles if title]):
                if len(candidate) == width and any(map(is_wave_number, candidate)):
                    return candidate
    return []


def is_wave_number(title: str) -> bool:
    return bool(
        re.match(r"(?:(?:log|lg|ln)(?:10)?[\s_(]*)?(?:kh?|wave ?number)(?![a-z^*³])", title)
    )
