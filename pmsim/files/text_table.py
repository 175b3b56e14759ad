"""Splits a text table into its header and its numbers, however it was saved."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from .columns import LIMIT_MIB, LIMIT_ROWS, WAVE_NUMBER, Abscissa, Columns, Unclear
from .text import read_text

_COMMENT = re.compile(r"#|%|!|//")
_SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|N/A|VALUE!|NUM!|REF!|NAME\?)")  # which is no comment
_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""})
_SIGNS |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_NUMERIC = re.compile(r"[-+]?(?:[.,]?\d[\d.,]*(?:[eEdD]?[-+]?\d{1,3})?|nan|inf(?:inity)?)", re.I)
_ECSV_UNIT = re.compile(r"""name: *['"]?([^,\n}'"]+)['"]?[,#\s]+unit: *['"]?([^,\n}'"]+)""")
_FORTRAN_EXPONENT = re.compile(r"[dD]|(?<=\d)(?=[-+])")  # 1.0D-03, and 1.0-100


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(rf"[-+]?{whole}(?:[{point}]\d*)?(?:[eEdD][-+]?\d+|[-+]\d{{3}})?")


_WITH_POINT = _number_pattern(".", ",")
_WITH_COMMA = _number_pattern(",", ".")


def read_text_table(path: Path, what: str, abscissa: Abscissa = WAVE_NUMBER) -> Columns:
    text = read_text(path, what, LIMIT_MIB).translate(_SIGNS)
    lines = _SPREADSHEET_ERROR.sub("error", text).split("\n")
    if len(lines) > 2 * LIMIT_ROWS or sum(map(bool, lines)) > LIMIT_ROWS:
        raise InputError(f"{what} {path} has more than {LIMIT_ROWS} lines. Thin it out.")
    cells = {n: _cells(_COMMENT.split(line, 1)[0]) for n, line in enumerate(lines, start=1)}
    cells = {n: row for n, row in cells.items() if row}
    kinds = {n: tuple(bool(_NUMERIC.fullmatch(c)) for c in row) for n, row in cells.items()}
    # Which cells of a row are numbers. Columns of text, such as notes, are read as zeros.
    tally = Counter(kind for kind in kinds.values() if sum(kind) > 1)
    usual = max(tally, key=tally.__getitem__, default=())
    rows = [n for n, kind in kinds.items() if kind == usual]
    if len(rows) < abscissa.least_rows:
        raise InputError(
            f"{what} {path} must have at least {abscissa.least_rows} rows of numbers, with "
            f"{abscissa.name} and a value."
        )
    header = [line for line in lines[: rows[0] - 1] if line.strip(' \t,;#"')]
    width = len(usual)
    numeric = set(rows)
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
    _refuse_a_cut_number([kept[n][-1] for n in rows[-4:]], rows[-1])
    table = Columns(
        values, rows, of_words=[n for n, is_number in enumerate(usual) if not is_number]
    )
    titles, notes = _titles(header, width, table.has_index, abscissa)
    notes += [lines[n - 1].strip() for n in range(rows[0], len(lines) + 1) if n not in numeric]
    row_parts = (_COMMENT.split(lines[n - 1], 1) for n in rows)
    notes += [parts[1] for parts in row_parts if len(parts) > 1]
    doubts = [
        f"has {lines[n - 1].strip()[:60]!r} on line {n}, which looks like a broken row and is left "
        "out. Correct it, or put # in front"
        for n, row in cells.items()
        if n not in numeric and _looks_like_data(row, width, n == rows[0] - 1)
    ]
    notes = [note[:1000] for note in dict.fromkeys(notes) if note][:1000]
    return table._replace(titles=titles, notes=notes, doubts=doubts[:3])


def _looks_like_data(row: list[str], width: int, is_next_to_data: bool) -> bool:
    """Mostly digits, with decimals. A count of rows or a date is no such thing."""
    text = "".join(row)
    ending = row[1 - width :]
    if is_next_to_data and len(row) == width and not re.search("[=:]", text):
        text = (
            "".join(ending) if all(map(_NUMERIC.fullmatch, ending)) else text
        )  # whatever k became
    is_date = re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", row[0])
    has_words = re.search(r"[A-Za-z_]{4}|[=:]", text) or sum(map(str.isdigit, text)) < len(text) / 2
    return bool(re.search(r"\d[.,]\d|\d[eEdD][-+]?\d", " ".join(row))) and not (
        is_date or has_words
    )


def _refuse_a_cut_number(last: list[str], line: int) -> None:
    """The last number of a file whose copy broke off lacks the exponent that the others have."""
    *others, final = (re.sub(r"\d", "0", cell).replace("+", "-").lower() for cell in last)
    if len(set(others)) == 1 and re.search("[ed]-", others[0]) and others[0][:-1].startswith(final):
        raise Unclear(
            f"ends in {last[-1]!r} on line {line}, which is cut short beside {last[-2]!r}. Get a "
            "whole copy of the file, or remove that line."
        )


def _cells(line: str) -> list[str]:
    """A comma is a separator unless semicolons, tabs or spaces already do that job."""
    line = line.strip()
    words = line.split()
    if ";" in line or "|" in line:
        cells = re.split("[;|]", re.sub(r"(?<=\d) (?=\d{3}\b)", "", line))  # 1 066,8
    elif "," not in line or (len(words) > 1 and not re.search(r'[\s"],|,[\s"]|^,|,$', line)):
        cells = words
    else:
        cells = next(csv.reader([line[:100_000]], skipinitialspace=True))
    return [cell for cell in (cell.strip(" \t\"'") for cell in cells) if cell]


def _numbers(rows: dict[int, list[str]], name: str) -> np.ndarray:
    """The numbers in the rows. One decimal mark must fit the whole table."""
    misfits = []
    for pattern, marks in ((_WITH_POINT, {",": ""}), (_WITH_COMMA, {".": "", ",": "."})):
        wrong = (
            (n, cell) for n, row in rows.items() for cell in row if not pattern.fullmatch(cell)
        )
        misfit = next(wrong, None)
        if misfit is None:
            text = " ".join(cell for row in rows.values() for cell in row)
            text = _FORTRAN_EXPONENT.sub("e", text.translate(str.maketrans(marks)))
            return np.array(text.split(), float).reshape(len(rows), -1)
        misfits.append(misfit)
    n, cell = max(misfits)
    raise InputError(
        f"line {n} of {name} has {cell!r}, which is not a finite number written like the others. "
        "Correct it, or put # in front of the line."
    )


def _titles(
    header: list[str], width: int, has_index: bool, abscissa: Abscissa
) -> tuple[list[str], list[str]]:
    """The titles, from the last line that has one for each column; and the other lines."""
    for n in reversed(range(len(header))):
        titles = _as_titles(header[n][:10_000], width, has_index, abscissa)
        if not titles:
            continue
        stated = {
            name.strip().lower(): unit for name, unit in _ECSV_UNIT.findall("\n".join(header))
        }
        units = [stated.get(title, "") for title in titles]
        notes = header[:n]
        for line in header[n + 1 :]:  # IPAC and spreadsheets give the units a row of their own
            rows = [row for row in _splittings(line) if len(row) == len(titles)]
            if rows and "pc" in line.lower() and not re.search("unit|[=:]", line.lower()):
                units = rows[0]
            else:
                notes.append(line)
        return [f"{t} [{u.lower()}]" if u else t for t, u in zip(titles, units, strict=True)], notes
    return [], list(header)


def _as_titles(line: str, width: int, has_index: bool, abscissa: Abscissa) -> list[str]:
    numbered = line.lower().lstrip("#%!/ \t")
    if re.match(r"1:\s*\S", numbered):  # as CLASS writes them
        return [title.strip(' \t,;"') for title in re.split(r"(?:^|[\s,;\"]+)\d+:", numbered)[1:]]
    rows = [row for row in _splittings(line) if any(map(abscissa.is_title, row))]
    indexed = [["", *row] for row in rows if has_index]
    return next((row for row in rows + indexed if len(row) == width), [])


def _splittings(line: str) -> Iterator[list[str]]:
    """The ways to cut a line of the header into cells. Nothing is cut within brackets."""
    line = re.sub(r"^[#%!/ ]*(?:columns?\s*[:=])?", "", line.lower())
    line = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", lambda part: re.sub(r"[\s,;]+", "\0", part[0]), line)
    with_units = re.sub(r"\s*=\s*", "=", re.sub(r"\s+(?=[(\[])", "", line))
    for row in (
        re.split(r"[;,\t|]", line.strip("|")),
        re.split(r"\s{2,}", line),
        with_units.split(),
    ):
        row = [cell.replace("\0", " ").strip(" \t\"'") for cell in row]
        yield from (row, [cell for cell in row if cell])
