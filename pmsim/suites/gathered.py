"""suite.hdf5: the parameters and the small products of all rows. One rank writes it, row by row.

It follows from the rows' folders. The file before only spares reading those that have not changed.
"""

import json
import logging
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..files.durable import publish
from ..files.hdf5 import created, open_hdf5
from ..files.results import COLD_MATTER
from ..job.resume_checks import parameters_of
from ..products import KINDS, Product
from ..version import __version__
from .callback import UserStatistics
from .rows import FAILURE, Suite, begun_in, rows_with
from .titles import SEED

NAME = "suite.hdf5"
VERSION_KEY = "pmsim_suite_version"
VERSION = 1
GATHERED: tuple[type[Product], ...] = (*KINDS, UserStatistics)
MASK = "lightcone.footprint"
CHUNK = 1 << 13  # values

log = logging.getLogger("pmsim")


def require_ours(path: Path) -> None:
    """Refuse a suite.hdf5 that we did not write. One that cannot be read at all is made anew."""
    with suppress(OSError), open_hdf5(path) as file:
        if file.attrs.get(VERSION_KEY, np.inf) > VERSION:
            raise InputError(
                f"{path} is not a file that this version of pmsim wrote. Move it away, or choose "
                "another output.directory."
            )


def gather(suite: Suite, failures: Collection[int] = ()) -> None:
    """Write the file anew.

    Readers never see half of it. `failures` are rows known to have failed.
    """
    path = suite.directory / NAME
    for stale in suite.directory.glob(".pmsim-suite-draft*"):
        stale.unlink(missing_ok=True)
    temporary = suite.directory / f".pmsim-suite-draft-{uuid.uuid4().hex[:12]}"
    begun = begun_in(suite.directory)
    recorded_at = np.zeros(max(len(suite), max(begun, default=0) + 1))
    recorded_at[list(begun)] = [suite.recorded_at(row) for row in begun]
    try:
        with created(temporary) as (file, check):
            gathering = _Gathering(suite, file, len(recorded_at))
            with suppress(OSError, KeyError), open_hdf5(path) as old:  # else all rows are read
                gathering.keep(old, recorded_at, check)
            for row in np.flatnonzero(recorded_at != gathering.finished_at).tolist():
                gathering.add(row, recorded_at[row])
                check()
            gathering.conclude({*failures, *rows_with(suite.directory, FAILURE)})
        publish(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


class _Gathering:
    """The new file. Its small columns, with one value a row, stay in memory until the end."""

    def __init__(self, suite: Suite, file: h5py.File, rows: int) -> None:
        self._suite = suite
        self._file = file
        self._rows = rows
        self._stacks = _Stacks(file, rows)
        self.finished_at = np.zeros(rows)
        given = {SEED: [suite.base.initial.seed] * len(suite)} | suite.table.columns
        self._parameters = {key: self._padded(values) for key, values in given.items()}
        labels = suite.table.labels.items()
        self._labels = {_dataset_name(title): self._padded(texts) for title, texts in labels}
        self._inputs: dict[str, list[str]] = {}  # the digests of the input files' contents
        self._has_neutrinos = False

    def _padded(self, values: list[Any]) -> list[Any]:
        return [*values, *[type(values[0])()] * (self._rows - len(values))]

    def keep(self, old: h5py.File, recorded_at: np.ndarray, check: Callable[[], None]) -> None:
        """Take over the finished rows of the file before, unless any of them has changed since."""
        before = old["finished_at"][...]
        kept = np.flatnonzero(before)
        for name in self._labels.keys() & old.get("labels", {}).keys():
            beyond = _values(old["labels"][name])[len(self._suite) : self._rows]
            self._labels[name][len(self._suite) : len(self._suite) + len(beyond)] = beyond
        is_same = len(before) <= self._rows and np.array_equal(before[kept], recorded_at[kept])
        self._has_neutrinos = old.attrs["spectra_of"] == COLD_MATTER and is_same
        if not is_same or old["parameters"].keys() != self._parameters.keys():
            return
        for key, column in self._parameters.items():
            values = _values(old["parameters"][key])
            for row in kept:
                column[row] = values[row]
        for key, digests in old.get("inputs", {}).items():
            self._inputs[key] = self._padded(_values(digests))
        for name, dataset in old.items():
            if getattr(dataset, "chunks", None):
                self._stacks.copy(name, dataset, kept, check)
        self.finished_at[: len(before)] = before

    def add(self, row: int, recorded_at: float) -> None:
        """Read a row, if it is finished. Its parameters are those that its files were made with."""
        folder = self._suite.folder(row)
        try:
            record = self._suite.run_directory(row).read_record()
            if not (record and record["finished"]):
                return
            used = parameters_of(record)
            products = list(_products(folder, record))
        except (OSError, ValueError, KeyError, IndexError, InputError) as error:
            log.warning(
                f"row {row} is left out of {NAME}, as its files cannot be read ({error}). Remove "
                f"{folder} to run it again"
            )
            return
        for name, output, values, padding in products:
            self._stacks.put(name, (row, *output), values, padding)
        for earlier in record["made_with"].values():
            used |= earlier
        for key, column in self._parameters.items():
            column[row] = used[key]
        self._has_neutrinos |= used["cosmology.m_nu"] > 0
        digests = dict(record["inputs"])
        sources = dict(record["product_inputs"])
        if MASK in sources:
            digests[MASK] = sources.pop(MASK)
        if sources:
            digests["lightcone.sources"] = ",".join(used.get(n, d) for n, d in sources.items())
        for key, digest in digests.items():
            self._inputs.setdefault(key, [""] * self._rows)[row] = digest
        self.finished_at[row] = recorded_at

    def conclude(self, failures: set[int]) -> None:
        file = self._file
        groups = {"parameters": self._parameters, "labels": self._labels, "inputs": self._inputs}
        for group, columns in groups.items():
            for name, values in columns.items():
                file[f"{group}/{name}"] = _array(values)
        file["done"] = self.finished_at > 0
        file["failed"] = np.isin(np.arange(self._rows), list(failures)) & (self.finished_at == 0)
        file["finished_at"] = self.finished_at
        facts = {"pmsim_version": __version__, "base_parameters": self._suite.base.to_toml()}
        facts["spectra_of"] = COLD_MATTER if self._has_neutrinos else "all matter"
        for name in ("power", "multipoles"):
            if name in file:
                file[name].attrs["of"] = facts["spectra_of"]
        file.attrs.update({VERSION_KEY: VERSION} | facts)


def _dataset_name(title: str) -> str:
    """HDF5 takes a slash for a group, and a lone dot for the present one."""
    return "_" if title == "." else title.replace("/", "_")


def _values(column: h5py.Dataset) -> list[Any]:
    return (column.asstr() if column.dtype.kind == "O" else column)[...].tolist()


def _array(values: list[Any]) -> np.ndarray:
    """Numbers and flags as they are. Other columns are text, with lists in JSON."""
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)
    texts = [value if isinstance(value, str) else json.dumps(value) for value in values]
    return np.array(texts, h5py.string_dtype())


class _Stacks:
    """The datasets of products. Each grows to hold the largest row, and the rest is padding."""

    def __init__(self, file: h5py.File, rows: int) -> None:
        self._file = file
        self._rows = rows
        self._open: dict[str, h5py.Dataset] = {}

    def copy(
        self, name: str, old: h5py.Dataset, kept: np.ndarray, check: Callable[[], None]
    ) -> None:
        """Begin a dataset with those chunks of an earlier one that hold any of the `kept` rows."""
        options = {"maxshape": old.maxshape, "chunks": old.chunks, "fillvalue": old.fillvalue}
        shape = (self._rows, *old.shape[1:])
        self._open[name] = self._file.create_dataset(name, shape, old.dtype, **options)
        step = old.chunks[0]
        for start in np.unique(kept // step * step).tolist():
            rows = slice(start, min(start + step, len(old)))
            self._open[name][rows] = old[rows]
            check()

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


def _products(
    folder: Path, record: dict[str, Any]
) -> Iterator[tuple[str, tuple[int, ...], np.ndarray, float]]:
    """Yield each dataset's name, place within the row, values and padding, in time order."""
    outputs = record["outputs"]
    first = max(record["parameters"]["output"]["redshifts"], default=0)
    redshifts = [first, *(round(1 / step["a"] - 1, 12) for step in record["schedule"])]
    for place, steps in enumerate(sorted(outputs)):
        yield "redshift", (place,), np.array(float(redshifts[steps])), np.nan
        for kind in GATHERED:
            name = kind.name.format(f"{outputs.index(steps):03d}")
            if name not in record["files"]:
                continue
            if kind is UserStatistics and not (folder / name).exists():
                continue  # the function came after a checkpoint beyond this output, as was said
            for key, (values, padding, is_axis) in kind.for_suite(folder / name).items():
                if values.size:
                    yield key, () if is_axis else (place,), values, padding
