"""Splits a text table into its header and its numbers, however it was saved."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from .cells import SEPARATORS, TYPOGRAPHY, NoNumber, is_number, numbers, split
from .columns import LIMIT_MIB, LIMIT_ROWS, WAVE_NUMBER, Abscissa, Columns, Unclear
from .text import read_text

_COMMENT = re.compile(r"#|%|!|//")
_SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|N/A|VALUE!|NUM!|REF!|NAME\?)")  # which is no comment
_SIGNS = TYPOGRAPHY | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_ECSV_UNIT = re.compile(r"""name: *['"]?([^,\n}'"]+)['"]?[,#\s]+unit: *['"]?([^,\n}'"]+)""")


def read_text_table(path: Path, what: str, abscissa: Abscissa = WAVE_NUMBER) -> Columns:
    """The table in a text file, which `what` names in messages. Raises `Unclear`."""
    text = read_text(path, what, LIMIT_MIB).translate(_SIGNS)
    lines = dict(enumerate(_SPREADSHEET_ERROR.sub("error", text).split("\n"), start=1))
    if len(lines) > 2 * LIMIT_ROWS or sum(map(bool, lines.values())) > LIMIT_ROWS:
        raise Unclear(f"has more than {LIMIT_ROWS} lines. Thin it out.")
    cells = _cells(lines)
    places = {n: tuple(i for i, c in enumerate(row) if is_number(c)) for n, row in cells.items()}
    tally = Counter(found for found in places.values() if len(found) > 1)
    usual = max(tally, key=tally.__getitem__, default=())
    rows = {n: row for n, row in cells.items() if usual and places[n] == usual}
    if len(rows) < abscissa.least_rows:
        raise Unclear(
            f"must have at least {abscissa.least_rows} rows of numbers, with {abscissa.name} and a "
            "value."
        )
    _refuse_broken_rows(lines, cells, rows, usual)
    table = _columns(rows, usual)
    header = [lines[n] for n in range(1, min(rows)) if lines[n].strip(' \t,;#"')]
    titles, notes = _titles(header, table.values.shape[1], table.has_index, abscissa)
    for n in range(min(rows), len(lines) + 1):
        notes += _COMMENT.split(lines[n], 1)[1:] if n in rows else [lines[n].strip()]
    notes = [note[:1000] for note in dict.fromkeys(notes) if note][:1000]
    return table._replace(titles=titles, notes=notes, header=header)


def _cells(lines: dict[int, str]) -> dict[int, list[str]]:
    """The cells of each line that has any, cut by the separator that gives the most numbers."""
    bare = {n: _COMMENT.split(line, 1)[0] for n, line in lines.items()}
    sample = [line[:10_000] for line in bare.values() if line.strip()][-50:]

    def merit(separator: str) -> tuple[int, int]:
        found = [is_number(cell) for line in sample for cell in split(line, separator) if cell]
        return found.count(True), -found.count(False)

    separator = max(SEPARATORS, key=merit)
    cells = {n: split(line, separator) for n, line in bare.items()}
    return {n: row for n, row in cells.items() if any(row)}


def _refuse_broken_rows(
    lines: dict[int, str],
    cells: dict[int, list[str]],
    rows: dict[int, list[str]],
    usual: tuple[int, ...],
) -> None:
    """Titles and footnotes may stand around the `rows`, whose numbers are in the `usual` places."""
    first = min(rows)
    last = max(rows)
    width = len(rows[first])
    header = {lines[n] for n in range(1, first)}
    for n, row in cells.items():
        if n in rows or (n > first and lines[n] in header):
            continue
        start = row[usual[0]] if len(row) > usual[0] else ""
        is_data = first < n < last or (is_number(start) and len(row) == width and bool(row[0]))
        is_data |= n > last and start[:1].isdigit() and len(row) <= width
        if is_data or _looks_like_data(row, width, n == first - 1):
            is_gap = any(not row[place] for place in usual if place < len(row))
            raise Unclear(
                f"has {lines[n].strip()[:60]!r} on line {n}, which should hold {len(usual)} "
                f"numbers in the places of the others. "
                f"{'Fill its empty cell' if is_gap else 'Correct it'}, or put # in front."
            )


def _columns(rows: dict[int, list[str]], usual: tuple[int, ...]) -> Columns:
    """Columns that are empty throughout are left out. Those of words are read as zeros."""
    filled = sorted({place for row in rows.values() for place, cell in enumerate(row) if cell})
    cells = [row[place] if place in usual else "0" for row in rows.values() for place in filled]
    lines = list(rows)
    try:
        values = numbers(cells).reshape(len(rows), -1)
    except NoNumber as cell:
        raise Unclear(f"on line {lines[cell.index // len(filled)]} {cell.words}.") from None
    _refuse_a_cut_number([rows[n][usual[-1]] for n in lines[-4:]], lines[-1])
    return Columns(values, lines, of_words=[n for n, at in enumerate(filled) if at not in usual])


def _looks_like_data(row: list[str], width: int, is_next_to_data: bool) -> bool:
    """Mostly digits, with decimals. A count of rows or a date is no such thing."""
    text = "".join(row)
    ending = row[1 - width :]
    is_aligned = is_next_to_data and len(row) == width and not re.search("[=:]", text)
    if is_aligned and all(map(is_number, ending)):
        text = "".join(ending)  # whatever became of its first cell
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
    line = re.sub(r"^[#%!/ ]*(?:columns?\s*[:=])?", "", re.sub(r"\[\d+\]-", "", line.lower()))
    line = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", lambda part: re.sub(r"[\s,;]+", "\0", part[0]), line)
    with_units = re.sub(r"\s*=\s*", "=", re.sub(r"\s+(?=[(\[])", "", line))
    for row in (
        re.split(r"[;,\t|]", line.strip("|")),
        re.split(r"\s{2,}", line),
        with_units.split(),
    ):
        row = [cell.replace("\0", " ").strip(" \t\"'") for cell in row]
        yield from (row, [cell for cell in row if cell])
