"""Reads a suite's table: CSV or columns of text as people save them, or a script's columns."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from ..arguments import instance
from ..config.load import INPUT_FILES, LIST_KEYS, TEXT_KEYS, parse_value
from ..config.schema import Config
from ..config.values import as_plain
from ..errors import InputError
from ..files.cells import SEPARATORS, TYPOGRAPHY, NoNumber, is_number, numbers, split
from ..files.paths import expanded
from ..files.text import UNREADABLE, read_text
from .titles import Column, Titles

LIMIT_MIB = 128
LIMIT_ROWS = 1_000_000
PREAMBLE = 1000  # lines, within which the titles must come
NO_NUMBERS = (*TEXT_KEYS, *LIST_KEYS)  # in a list, 1,0 could be two numbers or one
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|[A-Z/0]{3,5}[!?])|%|//)+")  # not a spreadsheet's error
_REMARK = re.compile(r"""\s#\s[^"']*$|(?<=\d)\s+#[^"'!?/]*$""")
_EMPTY = re.compile(r"""[\s,;|"]*|[\s,;|:+]*[-=]{3}[-=\s,;|:+]*""")  # or a rule
_TITLE = re.compile(r""""[^"]*"|\$[^$]*\$|\S+(?:\s+[(\[][^)\]]*[)\]])?""")  # with its unit
_MISSING = re.compile(r"|nan|n/?a|null|-+|#[A-Z/0]+[!?]?", re.IGNORECASE)
_TOTALS = re.compile(r"(?:grand |sub)?totals?:?|sum(?:me)?:?|gesamt|mean|average", re.IGNORECASE)
_QUOTES_AND_SPACES = {sign: plain for sign, plain in TYPOGRAPHY.items() if plain != ord("-")}
_INDEX = re.compile(r"|Unnamed: \d+")  # the title that pandas and R give to the rows' numbers


class Table(NamedTuple):
    name: str  # for messages
    columns: dict[str, list[Any]]  # by dotted key
    folder: Path  # from which its input paths start
    lines: list[int] | None = None  # the line number of each row
    labels: Mapping[str, list[str]] = {}  # columns of text, by their titles
    warnings: Sequence[str] = ()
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
    text = read_text(path, "the table", LIMIT_MIB).translate(_QUOTES_AND_SPACES)
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if not _EMPTY.fullmatch(line)}
    _require_rows(len(lines) - PREAMBLE if len(lines) > PREAMBLE + 1 else 1, name)
    top, separator, header = _header(lines, titles, name)
    body, warnings = _body(lines, top, separator, header, titles, name)
    header, rows = _cells(body, header, separator, titles, name)
    table = Table(name, {}, path.absolute().parent, list(body), warnings=warnings)
    by_column = [list(cells) for cells in zip(*rows, strict=True)]
    _refuse_totals(by_column, table)
    keyed, labels = titles.sort(_without_extras(header, by_column, name), name, base)
    for key, (title, cells) in keyed.items():
        if key not in INPUT_FILES:  # a path keeps its dashes
            cells = [cell.translate(TYPOGRAPHY) for cell in cells]
        if titles.is_neutrino_density(title):
            cells = [_as_species(cell) for cell in cells]
        keyed[key] = Column(title, cells)
    found = _numbers_in([c for key, c in keyed.items() if key not in NO_NUMBERS], table)
    for key, (title, cells) in keyed.items():
        keyed[key] = Column(title, _values(key, cells, {} if key in NO_NUMBERS else found, table))
    by_key = {key: column.title for key, column in keyed.items()}
    return table._replace(columns=titles.as_meant(keyed), labels=dict(labels), titles=by_key)


def _refuse_totals(columns: list[list[Any]], table: Table) -> None:
    """Refuse a last row that is labelled as a summary, or that sums the rows above it."""
    sums = []
    for column in columns:
        with suppress(NoNumber):
            cells = list(map(str, column))
            if all(map(is_number, cells)) and not _is_count(cells):
                values = numbers(cells)
                sums.append((math.isclose(values[:-1].sum(), values[-1], rel_tol=1e-3), values))
    sums = [(is_sum, values) for is_sum, values in sums if values.any()]
    # Seeds such as 1, 2 and 3 add up by chance.
    is_telling = len(columns[0]) + len(sums) > 4 and any((values % 1).any() for _, values in sums)
    is_labelled = any(_TOTALS.fullmatch(str(column[-1])) for column in columns)
    if len(columns[0]) > 2 and (is_labelled or (is_telling and all(found for found, _ in sums))):
        raise InputError(
            f"{table.place(len(columns[0]) - 1)} looks like a row of totals or means. Remove it, "
            "or if it is a run, move it up."
        )


def _body(
    lines: dict[int, str], top: int, separator: str, header: list[str], titles: Titles, name: str
) -> tuple[dict[int, str], list[str]]:
    """The rows below the line `top`, by line number, and warnings of comments that may be rows.

    A path or a label may itself begin with # or %. In quotes it counts, and else it does not.
    """
    key = titles.key_of(header[0])
    begins_with_text = key in INPUT_FILES or (key is None and not _INDEX.fullmatch(header[0]))
    body = {}
    warnings = []
    for n, line in lines.items():
        if n <= top or line == lines[top]:
            continue
        mark = _COMMENT.match(line)
        if mark is None:
            body[n] = _REMARK.sub("", line) if "#" in line else line
            continue
        cells = split(line, separator)
        is_like_a_row = len(cells) == len(header) and all(cells[:2])
        if begins_with_text and is_like_a_row and line[mark.end() : mark.end() + 1].strip():
            if '"' in mark[0]:
                body[n] = line
            else:
                warnings.append(
                    f"line {n} of {name} is taken for a comment, so later rows move up. If it is a "
                    f"row, put {cells[0][:60]} in quotes; if not, put a space after the "
                    f"{mark[0][-1]}"
                )
    _require_rows(len(body), name)
    return body, warnings[:3]


def _as_species(cell: str) -> str:
    """CLASS's list of each neutrino's density, with the brackets that TOML needs."""
    return f"[{cell}]" if "," in cell and "." in cell and not cell.startswith("[") else cell


def _require_rows(count: int, name: str) -> None:
    if not 0 < count <= LIMIT_ROWS:
        raise InputError(f"{name} must have from 1 to {LIMIT_ROWS:,} rows under its titles.")


def _header(lines: dict[int, str], titles: Titles, name: str) -> tuple[int, str, list[str]]:
    """The number, separator and cells of the line that names parameters most purely."""
    readings = [
        (n, separator, split(_uncommented(line[:10_000]), separator, _TITLE))
        for n, line in _preamble(lines, titles)
        for separator in SEPARATORS
    ]

    def merit(reading: tuple[int, str, list[str]]) -> tuple[float, int, int, int]:
        cells = [cell for cell in reading[2] if not _INDEX.fullmatch(cell)]
        if any(is_number(cell) for cell in cells):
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
        if not _COMMENT.match(line):
            is_titles = all(map(titles.is_known, words))
            if all(map(is_number, words)) or (has_titles and not is_titles):
                return
            has_titles = is_titles
        yield n, line


def _cells(
    body: dict[int, str], titles: list[str], separator: str, reader: Titles, name: str
) -> tuple[list[str], list[list[str]]]:
    """The titles and the rows, all equally long. NumPy may separate the two in different ways."""
    first = next(iter(body.values()))
    named = sum(map(bool, titles))
    fitting = (s for s in (separator, *SEPARATORS) if len(split(first, s)) in (len(titles), named))
    separator = next(fitting, separator)
    rows = [split(line, separator) for line in body.values()]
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


def _numbers_in(columns: list[Column], table: Table) -> dict[str, Any]:
    """The value of each cell that is a number. One decimal mark must serve the whole table."""
    cells = dict.fromkeys(cell for column in columns for cell in column.values)
    whole = {cell: int(cell) for cell in cells if cell.isdecimal() and len(cell) < 30}
    decimals = [cell for cell in cells if cell not in whole and is_number(cell)]
    try:
        return whole | dict(zip(decimals, numbers(decimals).tolist(), strict=True))
    except NoNumber as misfit:
        cell = decimals[misfit.index]
        title, values = next(column for column in columns if cell in column.values)
        raise InputError(
            f"{table.place(values.index(cell))}, under {title}, {misfit.words}."
        ) from None


def _values(key: str, cells: list[str], found: dict[str, Any], table: Table) -> list[Any]:
    known = dict(found)
    for row, cell in enumerate(cells):
        if cell in known:
            continue
        if _MISSING.fullmatch(cell) or UNREADABLE in cell:
            raise InputError(
                f"{table.place(row)} has {cell[:60]!r} for {key}. Every row needs a value, saved "
                "as UTF-8."
            )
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
    _refuse_totals(columns, Table(name, {}, Path.cwd()))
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
