"""A table of numbers, with the words around them."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

LIMIT_MIB = 32
LIMIT_ROWS = 200_000


class Unclear(Exception):
    """A table that cannot be read.

    The text completes the sentence "the spectrum table PATH ...".
    """


class Columns(NamedTuple):
    values: np.ndarray  # (rows, columns)
    lines: Sequence[int]  # the line number of each row
    titles: Sequence[str] = ()  # in lower case and with their units; empty if there are none
    notes: Sequence[str] = ()  # all other words: header, comments and footer
    header: Sequence[str] = ()  # the lines above the numbers, as they are written
    of_words: Sequence[int] = ()  # the columns that hold no numbers, and read as zeros

    def title(self, column: int) -> str:
        return self.titles[column] if column < len(self.titles) else ""

    @property
    def has_index(self) -> bool:
        """Whether the first column only numbers the rows, as pandas writes it."""
        first = self.values[:, 0]
        is_count = (first % 1 == 0).all() and len(np.unique(first)) == len(first)
        return bool(self.values.shape[1] > 2 and is_count and not is_wave_number(self.title(0)))


def is_wave_number(title: str) -> bool:
    """Whether a title names k. A statement, such as k_max = 10, does not."""
    return "=" not in title and bool(
        re.match(r"(?:(?:log|lg|ln)(?:10)?[\s_(]*)?(?:k[hs]?|wave ?number)(?![a-z^*³])", title)
    )


class Abscissa(NamedTuple):
    """What a table's values are a function of."""

    name: str
    value: str  # the name of what depends on it
    is_title: Callable[[str], bool]  # of its column, by which the line of titles is known
    least_rows: int


WAVE_NUMBER = Abscissa("k", "P", is_wave_number, 4)
