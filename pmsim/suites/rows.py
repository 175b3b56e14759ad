"""A suite: the parameters that all its runs share, and what each row changes."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import xxhash

from ..arguments import whole
from ..arguments.values import shown
from ..config.load import INPUT_FILES, inputs_within
from ..config.migrate import CORRECTIONS
from ..config.presets import PRESETS
from ..config.schema import Config, Origin
from ..errors import InputError
from ..files.paths import expanded, literal
from ..job.directory import RECORD, RunDirectory
from ..job.resume_checks import Identity, as_begun, parameters_of, stored_instead
from ..parallel.communicator import Communicator
from ..plan.inputs import input_files
from .parameter_table import LIMIT_ROWS, Table, read_table
from .titles import SEED, Titles

FAILURE = ".pmsim-failed"  # in the folder of a row whose last try failed, with the cause
_NOT_IN_RESULTS = ("compute.", "checkpoint.", "output.directory")
UNCORRECTED = (
    "pmsim 0.1 began this suite, so for its rows to be alike, new ones also go without {}. Only a "
    "new suite has those corrections"
)
OMEGA_B = "cosmology.omega_b"
SOFTENING = "force.late.softening"
SHAPING_THE_SOFTENING = ("preset", "box.", "force.late.method")


@dataclass(frozen=True)
class Options:
    """The options of `pmsim suite`, beside the parameter file and the table."""

    rows: Any = None
    ranks_per_run: int = 1
    first_seed: int | None = None
    columns: Any = ()
    ignore: Any = ()
    each: Any = None
    same_function: bool = False
    resume: bool = False
    overwrite: bool = False


@dataclass(frozen=True)
class Suite:
    base: Config
    table: Table
    rows: range  # those that this job may take
    directory: Path
    has_statistics: bool = False  # whether its rows call a function of the user's

    @classmethod
    def of(cls, base: Config, given: Any, options: Options) -> Suite:
        """Row n gets the seed `first_seed` + n. Without a table it does so by default, from 0."""
        rows = options.rows
        first_seed = options.first_seed
        titles = Titles.of(options.columns, options.ignore)
        if given is None and rows is None:
            raise InputError("a suite needs a table, or rows such as 0:100 for so many seeds.")
        if given is None and (titles.keys or titles.ignored):
            raise InputError("--column and --ignore are for a table. Name one, or remove them.")
        table = Table("the suite", {}, Path.cwd())
        if given is not None:
            table = read_table(given, titles, base)
            if not table.columns and first_seed is None:
                raise InputError(
                    f"{table.name} has no column of a parameter. Title one with a key, such as "
                    "cosmology.omega_m, or name its key with --column TITLE=KEY."
                )
        columns = [*table.columns.values(), *table.labels.values()]
        length = len(columns[0]) if columns else None
        chosen = _chosen(rows, length)
        directory = expanded(base.output.directory, "output.directory")
        length = length or max(chosen.stop, max(begun_in(directory), default=0) + 1)
        if first_seed is not None and SEED in table.columns:
            raise InputError(f"{table.name} has seeds of its own. Remove them, or the first seed.")
        if first_seed is not None or given is None:
            first = whole("the first seed", first_seed or 0, 0, 2**62)
            table.columns[SEED] = list(range(first, first + length))
        suite = cls(base, table, chosen, directory, has_statistics=options.each is not None)
        return suite._as_begun(begun_in(directory) - suite.doomed(options))

    def doomed(self, options: Options) -> set[int]:
        """The rows that have been tried before, and that --overwrite replaces."""
        if not options.overwrite:
            return set()
        tried = begun_in(self.directory) | rows_with(self.directory, ".pmsim-*")
        return {row for row in tried if options.rows is None or row in self.rows}

    def _as_begun(self, begun: set[int]) -> Suite:
        """The suite in which new rows take the preset and the method of those that have begun."""
        for row in sorted(begun):
            with suppress(InputError, OSError):  # which the checks of that row report
                record = self.run_directory(row).read_record()
                if record:
                    return replace(self, base=self._base_as_in(row, record))
        return self

    def _base_as_in(self, row: int, record: Identity) -> Config:
        old = parameters_of(record)
        own = None if row < len(self) else {key: old[key] for key in self.table.columns}
        asked = self.config(row, own)
        begun = as_begun(asked, record)
        kept = {key: value for key, value in begun.given.items() if key not in asked.given}
        # Version 1 gave a preset's softening to any steps. New rows must not get a wider one.
        is_shared = not any(key.startswith(SHAPING_THE_SOFTENING) for key in self.table.columns)
        is_open = begun.preset in PRESETS and SOFTENING not in begun.given
        if record["begun_at_version"] == 1 and is_shared and is_open and old[SOFTENING]:
            kept[SOFTENING] = old[SOFTENING]
        if record["begun_at_version"] > 1:
            return self.base.replace(kept)
        uncorrected = stored_instead(record, begun, CORRECTIONS)
        warnings = [record.get("warning")]
        if uncorrected:
            warnings.append(UNCORRECTED.format(" and ".join(uncorrected)))
        base = self.base.replace(kept | uncorrected).completed()
        base = base.marked(kept | uncorrected, Origin.MIGRATED)
        return base.migrated("; ".join(filter(None, warnings)) or None, is_begun=True)

    def __len__(self) -> int:
        return len(next(iter(self.table.columns.values())))

    @property
    def notes(self) -> list[str]:
        """Lines for the log on how the table was taken, where that is not plain."""
        notes = [
            f"the column {title!r} holds text and names no key, so it is kept as a label"
            for title in self.table.labels
        ]
        displaced = self.base.displaced_by(self.table.columns)
        if displaced:
            notes.append(f"the table's columns take the place of {', '.join(displaced)}")
        return notes

    def values(self, row: int) -> dict[str, Any]:
        return {key: column[row] for key, column in self.table.columns.items()}

    def folder(self, row: int) -> Path:
        return self.directory / f"{row:04d}"

    def recorded_at(self, row: int) -> float:
        """The Unix time when the row's record was last written, or 0 if it has none."""
        try:
            return (self.folder(row) / RECORD).stat().st_mtime
        except FileNotFoundError:
            return 0.0

    def run_directory(self, row: int) -> RunDirectory:
        """A row's directory, for one rank alone."""
        return RunDirectory(self.folder(row), Communicator())

    def config(self, row: int, values: dict[str, Any] | None = None) -> Config:
        """A row's parameters, with the table's values for it unless others are given."""
        values = self.values(row) if values is None else values
        config = self.base.overruled(values | {"output.directory": literal(self.folder(row))})
        paths = inputs_within(self.table.folder, config, values)
        config = config.replace(paths) if paths else config
        if OMEGA_B in values:  # which a design may well take through the values of Ω_b·h²
            return config.completed().marked([OMEGA_B], Origin.TABLED)
        return config

    def digest(self, row: int) -> int:
        """A number, never 0, that changes with the row's parameters and with its input files."""
        values = self.values(row)
        text = repr(values) + self._stamps(values, self.table.folder) + self._base_stamps
        return xxhash.xxh3_64_intdigest(text.encode(), self._base_digest) | 1

    def _stamps(self, values: dict[str, Any], folder: Path) -> str:
        """The sizes and times of the input files, as this job first saw them.

        Reading them all would take too long. A row whose stamps have changed is looked at closely.
        """
        named = {key: values[key] for key in INPUT_FILES if key in values}
        label = repr((folder, named)) if named else ""
        if label not in self._known_stamps:
            facts = [path.stat() for path in input_files(named, folder)]
            stamps = [f"{fact.st_size} {fact.st_mtime_ns} {fact.st_ctime_ns}" for fact in facts]
            self._known_stamps[label] = ",".join(stamps)
        return self._known_stamps[label]

    @cached_property
    def _known_stamps(self) -> dict[str, str]:
        return {}

    @cached_property
    def _base_stamps(self) -> str:
        return self._stamps(self.base.given, Path())

    @cached_property
    def _base_digest(self) -> int:
        given = {k: v for k, v in self.base.given.items() if not k.startswith(_NOT_IN_RESULTS)}
        given |= {"version": self.base.version, "preset": self.base.preset}  # given or not
        if self.has_statistics:
            given["each"] = True
        return xxhash.xxh3_64_intdigest(json.dumps(given, sort_keys=True).encode())


def begun_in(directory: Path) -> set[int]:
    """The rows whose folders hold a run."""
    return rows_with(directory, RECORD)


def rows_with(directory: Path, pattern: str) -> set[int]:
    """The rows whose folders hold a file with such a name."""
    names = (path.parent.name for path in directory.glob(f"[0-9][0-9][0-9][0-9]*/{pattern}"))
    return {int(name) for name in names if re.fullmatch(r"[0-9]{4}|[1-9][0-9]{4,5}", name)}


def count_groups(ranks: int, ranks_per_run: Any) -> int:
    size = whole("ranks_per_run", ranks_per_run, 1)
    if ranks % size:
        raise InputError(
            f"{ranks} rank(s) do not split into groups of {size}. Launch a multiple of {size}, or "
            "change --ranks-per-run."
        )
    return ranks // size


def _chosen(rows: Any, length: int | None) -> range:
    """The rows in a range, a slice, or text such as "0:100". An end beyond the table's is cut."""
    span = slice(None) if rows is None else rows
    found = re.fullmatch(r"(\d{0,9})(:?)(\d{0,9})", rows.strip()) if isinstance(rows, str) else None
    if found:
        first, last = (int(text) if text else None for text in (found[1], found[3]))
        if found[2]:
            span = slice(first, last)
        else:
            span = slice(0) if first is None else slice(first, first + 1)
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
    chosen = range(start, min(stop, length or stop))
    if not chosen:
        among = f" of the table's {length}" if length else ""
        raise InputError(
            f"rows {start}:{stop} names none{among}. They count from 0, and the end is left out."
        )
    return chosen
