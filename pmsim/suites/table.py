"""Reads a suite's table: CSV or columns of text as people save them, or a script's columns."""

import csv
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from ..arguments import instance
from ..config.load import TEXT_KEYS, TYPOGRAPHY, parse_value
from ..config.values import as_plain
from ..errors import InputError
from ..files.paths import expanded
from ..files.text import UNREADABLE, read_text
from .titles import as_meant, key_of, keyed

LIMIT_MIB, LIMIT_ROWS = 128, 1_000_000
PREAMBLE = 1000  # lines, within which the titles must come
SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|[A-Z/0]{3,5}[!?])|%|//)+")  # not a spreadsheet's error
_REMARK = re.compile(r"""\s#\s[^"']*$|(?<=\d)\s+#[^"'!?/]*$""")
_EMPTY = re.compile(r"""[\s,;|"]*|[\s,;|:+]*[-=]{3}[-=\s,;|:+]*""")  # or a rule
_WORD = re.compile(r""""[^"]*"|'[^']*'|\[[^\]]*\]|\S+""")
_TITLE = re.compile(r""""[^"]*"|\$[^$]*\$|\S+(?:\s+[(\[][^)\]]*[)\]])?""")  # with its unit
_DECIMAL = re.compile(r"[-+]?(?:\d+\.\d*|\.\d+|\d+(?=[eE]))(?:[eE][-+]?\d+)?")
_MISSING = re.compile(r"|nan|n/?a|null|-+|#[A-Z/0]+[!?]?", re.IGNORECASE)
_INDEX = re.compile(r"|Unnamed: \d+")  # the title that pandas and R give to the rows' numbers


class Table(NamedTuple):
    name: str  # for messages
    columns: dict[str, list[Any]]  # by dotted key
    folder: Path  # from which its input paths start
    lines: list[int] | None = None  # the line number of each row

    def place(self, row: int) -> str:
        line = f" (line {self.lines[row]})" if self.lines else ""
        return f"row {row}{line} of {self.name}"


def read_table(given: Any) -> Table:
    if not isinstance(given, str | PathLike):
        return _from_script(given)
    path = expanded(given, "the table")
    text, name = read_text(path, "the table", LIMIT_MIB).translate(TYPOGRAPHY), f"the table {path}"
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if not _EMPTY.fullmatch(line)}
    _require_rows(len(lines) - PREAMBLE if len(lines) > PREAMBLE + 1 else 1, name)
    top, separator, titles = _header(lines, name)
    body = {
        n: _REMARK.sub("", line) if "#" in line else line
        for n, line in lines.items()
        if n > top and not _COMMENT.match(line) and line != lines[top]
    }
    _require_rows(len(body), name)
    titles, rows = _cells(body, titles, separator, name)
    cells = _without_extras(titles, [list(column) for column in zip(*rows, strict=True)], name)
    table = Table(name, {}, path.absolute().parent, list(body))
    for key, (title, column) in zip(keyed([title for title, _ in cells], name), cells, strict=True):
        table.columns[key] = as_meant(title, key, _values(key, column, table), name)
    return table


def _require_rows(count: int, name: str) -> None:
    if not 0 < count <= LIMIT_ROWS:
        raise InputError(f"{name} must have from 1 to {LIMIT_ROWS:,} rows under its titles.")


def _split(line: str, separator: str, words: re.Pattern[str] = _WORD) -> list[str]:
    if separator == " ":
        cells = words.findall(line)
    elif '"' in line:
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip(" \t\"'") for cell in cells]


def _header(lines: dict[int, str], name: str) -> tuple[int, str, list[str]]:
    """The number, separator and cells of the line that names parameters most purely."""
    readings = [
        (n, separator, _split(_uncommented(line[:10_000]), separator, _TITLE))
        for n, line in _preamble(lines)
        for separator in SEPARATORS
    ]

    def merit(reading: tuple[int, str, list[str]]) -> tuple[float, int, int, int]:
        titles = [title for title in reading[2] if not _INDEX.fullmatch(title)]
        known = sum(key_of(title) is not None for title in titles)
        return known / max(len(titles), 1), known, reading[0], len(titles)

    if not readings:
        raise InputError(
            f"{name} has no titles. Put a key, such as cosmology.omega_m, over each column."
        )
    return max(readings, key=merit)


def _uncommented(line: str) -> str:
    line = re.sub(r'^\s*("?)[#%/]+ *', r"\1", line)
    return re.sub(r"(?i)^columns?\s*[:=]", "", line)


def _preamble(lines: dict[int, str]) -> Iterator[tuple[int, str]]:
    """The lines up to the first row. Below titles, that is any line that is no comment."""
    has_titles = False
    for _, (n, line) in zip(range(PREAMBLE), lines.items(), strict=False):
        words = re.findall(r"""[^\s,;|"'#%]+""", line[:10_000])
        numbers = [word for word in words if re.fullmatch(r"[-+]?\.?\d[\d.]*([eEdD].\d+)?", word)]
        if not _COMMENT.match(line):
            is_titles = all(map(key_of, words))
            if len(numbers) == len(words) or (has_titles and not is_titles):
                return
            has_titles = is_titles
        yield n, line


def _cells(
    body: dict[int, str], titles: list[str], separator: str, name: str
) -> tuple[list[str], list[list[str]]]:
    """The titles and the rows, all equally long. NumPy may separate the two in different ways."""
    first, named = next(iter(body.values())), sum(map(bool, titles))
    fitting = (s for s in (separator, *SEPARATORS) if len(_split(first, s)) in (len(titles), named))
    separator = next(fitting, separator)
    rows = [_split(line, separator) for line in body.values()]
    if len(rows[0]) == named:
        titles = [title for title in titles if title]
    elif len(rows[0]) == len(titles) + 1 and len(rows) > 1 and _is_count([r[0] for r in rows]):
        titles = ["", *titles]
    least = max(n for n, title in enumerate(titles, 1) if title or n == 1)
    for (n, line), row in zip(body.items(), rows, strict=True):
        if len(row) < least or any(row[len(titles) :]):
            keyed([title for title in titles if not _INDEX.fullmatch(title)], name)
            raise InputError(
                f"line {n} of {name} should have a value for each of its {named} titles, but is "
                f"{line.strip()[:60]!r}. Correct it, or put # in front."
            )
        row[:] = (row + [""] * (len(titles) - len(row)))[: len(titles)]
    return titles, rows


def _is_count(cells: list[Any]) -> bool:
    return any(all(str(c) == str(n) for n, c in enumerate(cells, start)) for start in (0, 1))


def _without_extras(
    titles: list[str], columns: list[list[Any]], name: str
) -> list[tuple[str, list[Any]]]:
    """Untitled columns may be empty, or number the rows."""
    for n, (title, column) in enumerate(zip(titles, columns, strict=True), 1):
        if _INDEX.fullmatch(title) and any(column) and not _is_count(column):
            raise InputError(f"column {n} of {name} has no title. Give it a key, or remove it.")
    return [pair for pair in zip(titles, columns, strict=True) if not _INDEX.fullmatch(pair[0])]


def _values(key: str, cells: list[str], table: Table) -> list[Any]:
    known: dict[str, Any] = {}
    for row, cell in enumerate(cells):
        if cell in known:
            continue
        if key not in TEXT_KEYS and _DECIMAL.fullmatch(cell):  # the usual cases, quickly
            known[cell] = float(cell)
        elif key not in TEXT_KEYS and cell.isdecimal() and len(cell) < 30:
            known[cell] = int(cell)
        elif _MISSING.fullmatch(cell) or UNREADABLE in cell:
            raise InputError(
                f"{table.place(row)} has {cell[:60]!r} for {key}. Every row needs a value, saved "
                "as UTF-8."
            )
        else:
            try:
                known[cell] = parse_value(key, cell)
            except InputError as error:
                raise InputError(f"{table.place(row)}: {error}") from None
    return [known[cell] for cell in cells]


def _from_script(given: Any) -> Table:
    """A dict of columns, a frame, a record array, an astropy table, or a list of dicts."""
    name, wanted = "the table", "a path, a dict of columns, a frame, or a list of dicts"
    if isinstance(given, list | tuple) and given and all(isinstance(r, Mapping) for r in given):
        if any(row.keys() != given[0].keys() for row in given):
            raise InputError("the rows of the table have different keys. Give each all of them.")
        given = {title: [row[title] for row in given] for title in given[0]}
    titles = getattr(getattr(given, "dtype", None), "names", None)
    with suppress(AttributeError):
        titles = titles or list(given.keys())
    instance("table", given, object if titles else type(None), wanted)
    columns = [_column(given[title], str(title)) for title in titles or ()]
    if len({len(column) for column in columns}) > 1:
        raise InputError("the columns of the table differ in length. Give each a value a row.")
    _require_rows(len(columns[0]), name)
    cells = _without_extras([str(title) for title in titles or ()], columns, name)
    keys = keyed([title for title, _ in cells], name)
    found = {key: as_meant(t, key, c, name) for key, (t, c) in zip(keys, cells, strict=True)}
    return Table(name, found, Path.cwd())


def _column(values: Any, title: str) -> list[Any]:
    is_column = hasattr(values, "__len__") and not isinstance(values, str | Mapping)
    instance(f"the column {title}", values, object if is_column else list, "a list of values")
    try:
        column = [as_plain(value) for value in as_plain(values)]
    except (ValueError, TypeError) as error:
        raise InputError(f"the column {title} {error}.") from None
    return column
