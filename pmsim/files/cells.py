"""Cuts the lines of any text table into cells, and reads the numbers in them."""

import csv
import re
from collections.abc import Sequence

import numpy as np

SEPARATORS = (";", "|", "\t", ",", " ")
TYPOGRAPHY = str.maketrans("“”„‘’−–\xa0\u202f\u3000", '"""\'\'--   ', "\u200b")
_WORD = re.compile(r""""[^"]*"|'[^']*'|\[[^\]]*\]|\S+""")
_NUMERIC = re.compile(
    r"[-+]?(?:[.,]?\d(?:[.,]?\d| \d{3}\b)*+\.?(?:[eEdD]?[-+]?\d{1,3})?|nan|inf(?:inity)?)", re.I
)
_FORTRAN_EXPONENT = re.compile(r"[dD]|(?<=\d)(?=[-+])")  # 1.0D-03, and 1.0-100


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)"
    return re.compile(rf"[-+]?{whole}(?:[{point}]\d*)?(?:[eEdD][-+]?\d+|[-+]\d{{3}})?")


_WITH_POINT = _number_pattern(".", ",")
_WITH_COMMA = _number_pattern(",", ".")


class NoNumber(Exception):
    """A cell that cannot be read. Its `words` complete the sentence "line 3 ..."."""

    def __init__(self, index: int, words: str) -> None:
        self.index = index
        self.words = words


def split(line: str, separator: str, words: re.Pattern[str] = _WORD) -> list[str]:
    """The cells of a line, with empty ones in their places. A space stands for any white space."""
    if separator == " ":
        cells = words.findall(line)
    else:
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def is_number(cell: str) -> bool:
    """Whether a cell is meant as a number, with either decimal mark."""
    return bool(_NUMERIC.fullmatch(cell))


def numbers(cells: Sequence[str]) -> np.ndarray:
    """The values of cells that are numbers. One decimal mark must fit them all."""
    with_point, with_comma = (
        next((n for n, cell in enumerate(cells) if not pattern.fullmatch(cell)), len(cells))
        for pattern in (_WITH_POINT, _WITH_COMMA)
    )
    misfit = max(with_point, with_comma)
    if misfit < len(cells):
        words = "which is not a finite number written like the others. Correct it"
        raise NoNumber(misfit, f"has {cells[misfit][:60]!r}, {words}")
    doubtful = next((n for n, cell in enumerate(cells) if "," in cell), None)
    if with_point == with_comma and doubtful is not None:
        words = "whose comma may mark decimals or thousands. Use a decimal point, and no comma"
        raise NoNumber(doubtful, f"has {cells[doubtful]!r}, {words}")
    marks = {",": "", " ": ""} if with_point == len(cells) else {".": "", " ": "", ",": "."}
    text = "\n".join(cells).translate(str.maketrans(marks))
    return np.array(_FORTRAN_EXPONENT.sub("e", text).split(), float)
