"""Reads a suite's table: CSV or columns of text as people save them, or a script's columns."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from ..arguments import instance
from ..config.load import INPUT_FILES, TEXT_KEYS, parse_value, plain_punctuation
from ..config.schema import Config
from ..config.values import TYPOGRAPHY, as_plain
from ..errors import InputError
from ..files.paths import expanded
from ..files.text import UNREADABLE, read_text
from .titles import Column, Titles

LIMIT_MIB = 128
LIMIT_ROWS = 1_000_000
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
    labels: Mapping[str, list[str]] = {}  # columns of text, by their titles
    doubts: Sequence[str] = ()
    titles: Mapping[str, str] = {}  # of the columns, by their keys

    def place(self, row: int) -> str:
        line = f" (line {self.lines[row]})" if self.lines and row < len(self.lines) else ""
        return f"row {row}{line} of {self.name}"


def read_table(given: Any, titles: Titles | None = None, base: Config | None = None) -> Table:
    """The table in a file, or in a script's columns. The suite's `base` only improves messages."""
    titles = titles or Titles()
    if not isinstance(given, str | PathLike):
        return _from_script(given, titles, base)
    path = expanded(given, "the table")
    name = f"the table {path}"
    written = read_text(path, "the table", LIMIT_MIB).replace("\u200b", "").split("\n")
    lines = {n: line.translate(TYPOGRAPHY) for n, line in enumerate(written, 1)}
    lines = {n: line for n, line in lines.items() if not _EMPTY.fullmatch(line)}
    _require_rows(len(lines) - PREAMBLE if len(lines) > PREAMBLE + 1 else 1, name)
    top, separator, header = _header(lines, titles, name)
    body, doubts = _body(lines, top, separator, header, titles, name)
    header, rows = _cells(body, header, separator, titles, name)
    columns = _without_extras(header, [list(cells) for cells in zip(*rows, strict=True)], name)
    keyed, labels = titles.sort(columns, name, base)

    table = Table(name, {}, path.absolute().parent, list(body), doubts=doubts)
    for n, row in zip(body, rows, strict=True):
        if written[n - 1] != lines[n]:
            _restore_typography(row, lines[n], written[n - 1])
    as_written = {title: [row[n] for row in rows] for n, title in enumerate(header)}
    for key, (title, cells) in keyed.items():
        if titles.is_neutrino_density(title):
            cells = [_as_species(cell) for cell in cells]
        keyed[key] = Column(
            title, _values(key, as_written[title] if key in INPUT_FILES else cells, table)
        )
    labelled = {title: as_written[title] for title, _ in labels}
    by_key = {key: column.title for key, column in keyed.items()}
    return table._replace(columns=titles.as_meant(keyed), labels=labelled, titles=by_key)


def _body(
    lines: dict[int, str], top: int, separator: str, header: list[str], titles: Titles, name: str
) -> tuple[dict[int, str], list[str]]:
    """The rows below the line `top`, by line number, and warnings of comments that may be rows.

    A path or a label may itself begin with # or %. In quotes it counts, and else it does not.
    """
    key = titles.key_of(header[0])
    begins_with_text = key in INPUT_FILES or (key is None and not _INDEX.fullmatch(header[0]))
    body = {}
    doubts = []
    for n, line in lines.items():
        if n <= top or line == lines[top]:
            continue
        mark = _COMMENT.match(line)
        if mark is None:
            body[n] = _REMARK.sub("", line) if "#" in line else line
            continue
        cells = _split(line, separator)
        is_like_a_row = len(cells) == len(header) and all(cells[:2])
        if begins_with_text and is_like_a_row and line[mark.end() : mark.end() + 1].strip():
            if '"' in mark[0]:
                body[n] = line
            else:
                doubts.append(
                    f"line {n} of {name} is taken for a comment, so later rows move up. If it is a "
                    f"row, put {cells[0][:60]} in quotes; if not, put a space after the "
                    f"{mark[0][-1]}"
                )
    _require_rows(len(body), name)
    return body, doubts[:3]


def _restore_typography(cells: list[str], plain: str, written: str) -> None:
    """Give a row's cells the dashes and spaces of the line as it was written, in place."""
    end = 0
    for n, cell in enumerate(cells):
        start = plain.find(cell, end)
        if start >= 0:
            end = start + len(cell)
            is_list = cell.startswith("[")
            cells[n] = plain_punctuation(written[start:end]) if is_list else written[start:end]


def _as_species(cell: str) -> str:
    """CLASS's list of each neutrino's density, with the brackets that TOML needs."""
    return f"[{cell}]" if "," in cell and "." in cell and not cell.startswith("[") else cell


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


def _header(lines: dict[int, str], titles: Titles, name: str) -> tuple[int, str, list[str]]:
    """The number, separator and cells of the line that names parameters most purely."""
    readings = [
        (n, separator, _split(_uncommented(line[:10_000]), separator, _TITLE))
        for n, line in _preamble(lines, titles)
        for separator in SEPARATORS
    ]

    def merit(reading: tuple[int, str, list[str]]) -> tuple[float, int, int, int]:
        cells = [cell for cell in reading[2] if not _INDEX.fullmatch(cell)]
        if any(_DECIMAL.fullmatch(cell) or cell.isdecimal() for cell in cells):
            return -1, 0, -reading[0], len(cells)  # a row, with a label in it
        known = sum(map(titles.is_known, cells))
        return known / max(len(cells), 1), known, reading[0], len(cells)

    if not readings:
        raise InputError(
            f"{name} has no titles. Put a key, such as cosmology.omega_m, over each column."
        )
    return max(readings, key=merit)


def _uncommented(line: str) -> str:
    line = re.sub(r'^\s*("?)[#%/]+ *', r"\1", line)
    return re.sub(r"(?i)^columns?\s*[:=]", "", line)


def _preamble(lines: dict[int, str], titles: Titles) -> Iterator[tuple[int, str]]:
    """The lines up to the first row. Below titles, that is any line that is no comment."""
    has_titles = False
    for _, (n, line) in zip(range(PREAMBLE), lines.items(), strict=False):
        words = re.findall(r"""[^\s,;|"'#%]+""", line[:10_000])
        numbers = [word for word in words if re.fullmatch(r"[-+]?\.?\d[\d.]*([eEdD].\d+)?", word)]
        if not _COMMENT.match(line):
            is_titles = all(map(titles.is_known, words))
            if len(numbers) == len(words) or (has_titles and not is_titles):
                return
            has_titles = is_titles
        yield n, line


def _cells(
    body: dict[int, str], titles: list[str], separator: str, reader: Titles, name: str
) -> tuple[list[str], list[list[str]]]:
    """The titles and the rows, all equally long. NumPy may separate the two in different ways."""
    first = next(iter(body.values()))
    named = sum(map(bool, titles))
    fitting = (s for s in (separator, *SEPARATORS) if len(_split(first, s)) in (len(titles), named))
    separator = next(fitting, separator)
    rows = [_split(line, separator) for line in body.values()]
    if len(rows[0]) == named:
        titles = [title for title in titles if title]
    elif len(rows[0]) == len(titles) + 1 and len(rows) > 1 and _is_count([r[0] for r in rows]):
        titles = ["", *titles]
    least = max(n for n, title in enumerate(titles, 1) if title or n == 1)
    for (n, line), row in zip(body.items(), rows, strict=True):
        _join_species(row, titles)
        if len(row) < least or any(row[len(titles) :]):
            if not any(map(reader.is_known, titles)):
                reader.sort([Column(title, [0]) for title in titles if title], name)
            raise InputError(
                f"line {n} of {name} should have a value for each of its {named} titles, but is "
                f"{line.strip()[:60]!r}. Correct it, or put # in front."
            )
        row[:] = (row + [""] * (len(titles) - len(row)))[: len(titles)]
    return titles, rows


def _join_species(row: list[str], titles: list[str]) -> None:
    """Make one cell of CLASS's omega_ncdm, which has a value for each of N_ncdm species."""
    extra = len(row) - len(titles)
    if extra > 0 and "omega_ncdm" in titles and "N_ncdm" in titles:
        first = titles.index("omega_ncdm")
        joined = [*row[:first], ",".join(row[first : first + extra + 1]), *row[first + extra + 1 :]]
        if joined[titles.index("N_ncdm")] == str(extra + 1):
            row[:] = joined


def _is_count(cells: list[Any]) -> bool:
    return any(all(str(c) == str(n) for n, c in enumerate(cells, start)) for start in (0, 1))


def _without_extras(titles: list[str], columns: list[list[Any]], name: str) -> list[Column]:
    """Untitled columns may be empty, or number the rows."""
    for n, (title, column) in enumerate(zip(titles, columns, strict=True), 1):
        if _INDEX.fullmatch(title) and any(column) and not _is_count(column):
            raise InputError(f"column {n} of {name} has no title. Give it a key, or remove it.")
    pairs = zip(titles, columns, strict=True)
    return [Column(title, values) for title, values in pairs if not _INDEX.fullmatch(title)]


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


def _from_script(given: Any, reader: Titles, base: Config | None) -> Table:
    """A dict of columns, a frame, a record array, an astropy table, or a list of dicts."""
    name = "the table"
    wanted = "a path, a dict of columns, a frame, or a list of dicts"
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
    keyed, labels = reader.sort(cells, name, base)
    labelled = {title: list(map(str, values)) for title, values in labels}
    by_key = {key: column.title for key, column in keyed.items()}
    return Table(name, reader.as_meant(keyed), Path.cwd(), labels=labelled, titles=by_key)


def _column(values: Any, title: str) -> list[Any]:
    is_column = hasattr(values, "__len__") and not isinstance(values, str | Mapping)
    instance(f"the column {title}", values, object if is_column else list, "a list of values")
    try:
        column = [as_plain(value) for value in as_plain(values)]
    except (ValueError, TypeError) as error:
        raise InputError(f"the column {title} {error}.") from None
    return column
