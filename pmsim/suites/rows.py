"""A suite: the parameters that all its runs share, and what each row changes."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import xxhash

from ..arguments import whole
from ..arguments.values import shown
from ..config.load import inputs_within
from ..config.schema import Config
from ..errors import InputError
from ..files.paths import expanded, literal
from ..job.directory import RECORD, RunDirectory
from ..parallel.communicator import Communicator
from .table import LIMIT_ROWS, Table, read_table
from .titles import SEED

_NOT_IN_RESULTS = ("compute.", "checkpoint.", "output.directory")


@dataclass(frozen=True)
class Suite:
    base: Config
    table: Table
    rows: range  # those that this job may take
    directory: Path

    @classmethod
    def of(cls, base: Config, given: Any, rows: Any, first_seed: Any) -> Suite:
        """Row n gets the seed `first_seed` + n. Without a table it does so by default, from 0."""
        if given is None and rows is None:
            raise InputError("a suite needs a table, or rows such as 0:100 for so many seeds.")
        table = Table("the suite", {}, Path.cwd()) if given is None else read_table(given)
        length = len(next(iter(table.columns.values()))) if table.columns else None
        chosen, directory = (
            _chosen(rows, length),
            expanded(base.output.directory, "output.directory"),
        )
        length = length or max(chosen.stop, max(begun_in(directory), default=0) + 1)
        if first_seed is not None and SEED in table.columns:
            raise InputError(f"{table.name} has seeds of its own. Remove them, or the first seed.")
        if first_seed is not None or given is None:
            first = whole("the first seed", first_seed or 0, 0, 2**62)
            table.columns[SEED] = list(range(first, first + length))
        return cls(base, table, chosen, directory)

    def __len__(self) -> int:
        return len(next(iter(self.table.columns.values())))

    def values(self, row: int) -> dict[str, Any]:
        return {key: column[row] for key, column in self.table.columns.items()}

    def folder(self, row: int) -> Path:
        return self.directory / f"{row:04d}"

    def run_directory(self, row: int) -> RunDirectory:
        """For one rank alone."""
        return RunDirectory(self.folder(row), Communicator())

    def config(self, row: int) -> Config:
        values = self.values(row)
        config = self.base.replace(values | {"output.directory": literal(self.folder(row))})
        paths = inputs_within(self.table.folder, config, values)
        return config.replace(paths) if paths else config

    def digest(self, row: int) -> int:
        """Of all that decides the row's results. Never 0."""
        return xxhash.xxh3_64_intdigest(repr(self.values(row)).encode(), self._base_digest) | 1

    @cached_property
    def _base_digest(self) -> int:
        given = {k: v for k, v in self.base.given.items() if not k.startswith(_NOT_IN_RESULTS)}
        return xxhash.xxh3_64_intdigest(json.dumps(given, sort_keys=True).encode())


def begun_in(directory: Path) -> set[int]:
    """The rows whose folders hold a run."""
    records = directory.glob(f"[0-9][0-9][0-9][0-9]*/{RECORD}")
    names = (record.parent.name for record in records)
    return {int(name) for name in names if re.fullmatch(r"[0-9]{4}|[1-9][0-9]{4,5}", name)}


def count_groups(ranks: int, ranks_per_run: Any) -> int:
    if ranks % (size := whole("ranks_per_run", ranks_per_run, 1)):
        raise InputError(
            f"{ranks} rank(s) do not split into groups of {size}. Launch a multiple of {size}, or "
            "change --ranks-per-run."
        )
    return ranks // size


def _chosen(rows: Any, length: int | None) -> range:
    """From a range, a slice, or text such as "0:100" or "7". An end beyond the table's is cut."""
    span = slice(None) if rows is None else rows
    if isinstance(rows, str) and (found := re.fullmatch(r"(\d{0,9})(:?)(\d{0,9})", rows.strip())):
        first, last = (int(text) if text else None for text in (found[1], found[3]))
        span = slice(first, last) if found[2] else slice(first, (first or 0) + bool(found[1]))
    if not isinstance(span, range | slice) or span.step not in (None, 1):
        raise InputError(
            f"rows must be a span, such as 0:100 or range(100), not {shown(rows)}. They count from "
            "0, and the end is left out."
        )
    if length is None and span.stop is None:
        raise InputError("without a table, rows needs an end, as in 0:100.")
    start = whole("the first of the rows", span.start or 0, 0)
    stop = whole("the end of the rows", length if span.stop is None else span.stop, 0)
    if length is None and stop > LIMIT_ROWS:
        raise InputError(
            f"a suite has at most {LIMIT_ROWS:,} rows. Begin another, at a later seed."
        )
    if not (chosen := range(start, min(stop, length or stop))):
        among = f" of the table's {length}" * bool(length)
        raise InputError(
            f"rows {start}:{stop} names none{among}. They count from 0, and the end is left out."
        )
    return chosen
