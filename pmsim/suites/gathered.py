"""suite.hdf5: the parameters and the small products of all rows. One rank writes it, row by row."""

import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..checkpoints.changes import outputs_of
from ..config.keys import flatten
from ..errors import InputError
from ..files.durable import publish
from ..files.hdf5 import open_hdf5
from ..products import KINDS
from ..version import __version__
from .ledger import Ledger
from .rows import Suite
from .titles import SEED

NAME = "suite.hdf5"
VERSION_KEY, VERSION = "pmsim_suite_version", 1
CHUNK = 1 << 13  # values

log = logging.getLogger("pmsim")


def require_ours(path: Path) -> None:
    """One that cannot be read at all is made anew from the rows."""
    with suppress(OSError), open_hdf5(path) as file:
        if file.attrs.get(VERSION_KEY, np.inf) > VERSION:
            raise InputError(
                f"{path} is not a file that this version of pmsim wrote. Move it away, or choose "
                "another output.directory."
            )


def gather(suite: Suite, ledger: Ledger) -> None:
    """Only rows that have ended since the last time are read. Readers never see half a file."""
    path, draft = suite.directory / NAME, suite.directory / ".pmsim-suite-draft"
    entries = ledger.entries(range(max(len(suite), len(ledger.entries()))))
    finished_at = np.where(entries["digest"] > 0, entries["ended"], 0)
    keys = list(dict.fromkeys([*suite.table.columns, SEED]))
    try:
        with _opened(path, draft, keys) as file:
            parameters = _parameters(file, suite, keys, len(entries))
            before = np.zeros(len(entries))
            if "finished_at" in file:
                before[: len(file["finished_at"])] = file["finished_at"][: len(entries)]
            stacks = _Stacks(file, len(entries))
            for row in np.flatnonzero(finished_at != before).tolist():
                if before[row]:
                    stacks.clear(row)
                if finished_at[row] and not _add(suite, row, stacks, parameters):
                    finished_at[row] = 0
            failed = (entries["digest"] == 0) & (entries["ended"] > 0)
            columns = {f"parameters/{key}": _array(values) for key, values in parameters.items()}
            columns |= {"done": finished_at > 0, "failed": failed, "finished_at": finished_at}
            for name, values in columns.items():
                _replace(file, name, values)
            facts = {"pmsim_version": __version__, "base_parameters": suite.base.to_toml()}
            file.attrs.update({VERSION_KEY: VERSION} | facts)
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _opened(path: Path, draft: Path, keys: list[str]) -> h5py.File:
    """A copy of the file so far, if that is sound and has the same columns."""
    with suppress(OSError, KeyError):
        with open_hdf5(path) as file:
            fits = set(file["parameters"]) == set(keys)
        if fits:
            return h5py.File(shutil.copyfile(path, draft), "r+", locking=False)
    return h5py.File(draft, "w", locking=False)


def _parameters(file: h5py.File, suite: Suite, keys: list[str], rows: int) -> dict[str, list[Any]]:
    """The table's. Rows that are done, or lie beyond this job's table, keep what the file has."""
    found, was_done = {}, file["done"][:rows].tolist() if "done" in file else []
    for key in keys:
        values = list(suite.table.columns.get(key) or [suite.base.initial.seed] * len(suite))
        values += [type(values[0])()] * (rows - len(values))
        if was_done:
            column = file["parameters"][key]
            old = (column.asstr() if column.dtype.kind == "O" else column)[:rows].tolist()
            for row, value in enumerate(old):
                values[row] = value if was_done[row] or row >= len(suite) else values[row]
        found[key] = values
    return found


def _array(values: list[Any]) -> np.ndarray:
    """Numbers and flags as they are. Other columns are text, with lists in JSON."""
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)
    texts = [value if isinstance(value, str) else json.dumps(value) for value in values]
    return np.array(texts, h5py.string_dtype())


def _replace(file: h5py.File, name: str, values: np.ndarray) -> None:
    if name in file:
        del file[name]
    file[name] = values


class _Stacks:
    """The datasets of products. Each grows to hold the largest row, and the rest is padding."""

    def __init__(self, file: h5py.File, rows: int) -> None:
        self._file, self._rows = file, rows
        self._open = {name: item for name, item in file.items() if getattr(item, "chunks", None)}
        for dataset in self._open.values():
            dataset.resize(rows, axis=0)

    def clear(self, row: int) -> None:
        for dataset in self._open.values():
            dataset[row] = dataset.fillvalue

    def put(self, name: str, place: tuple[int, ...], values: np.ndarray, padding: float) -> None:
        shape = (self._rows, *(n + 1 for n in place[1:]), *values.shape)
        if name not in self._open:
            rows = min(max(CHUNK // values.size, 1), 256)
            chunks = (rows, *[1] * len(place[1:]), *values.shape)
            options = {"maxshape": [None] * len(shape), "chunks": chunks, "fillvalue": padding}
            self._open[name] = self._file.create_dataset(name, shape, values.dtype, **options)
        dataset = self._open[name]
        if any(np.greater(shape, dataset.shape)):
            dataset.resize(np.maximum(shape, dataset.shape))
        dataset[(*place, *map(slice, values.shape))] = values


def _add(suite: Suite, row: int, stacks: _Stacks, parameters: dict[str, list[Any]]) -> bool:
    """The parameters are those that the run itself has recorded."""
    try:
        record = suite.run_directory(row).read_record() or {}
        used, found = flatten(record["parameters"]), list(_products(suite.folder(row), record))
    except (OSError, ValueError, KeyError, IndexError) as error:
        log.warning(
            f"row {row} is left out of {NAME}, as its files cannot be read ({error}). Remove "
            f"{suite.folder(row)} to run it again"
        )
        return False
    for name, output, values, padding in found:
        stacks.put(name, (row, *output), values, padding)
    for key, column in parameters.items():
        column[row] = used[key]
    return True


def _products(
    folder: Path, record: dict[str, Any]
) -> Iterator[tuple[str, tuple[int, ...], np.ndarray, float]]:
    """Each dataset's name, the place within the row, the values and the padding, in time order."""
    outputs, first = outputs_of(record), max(record["parameters"]["output"]["redshifts"], default=0)
    redshifts = [first, *(round(1 / step["a"] - 1, 12) for step in record["schedule"])]
    for place, steps in enumerate(sorted(outputs)):
        yield "redshift", (place,), np.array(float(redshifts[steps])), np.nan
        for kind in KINDS:
            if (name := kind.name.format(f"{outputs.index(steps):03d}")) in record["files"]:
                for key, (values, padding, is_axis) in kind.for_suite(folder / name).items():
                    if values.size:
                        yield key, () if is_axis else (place,), values, padding
