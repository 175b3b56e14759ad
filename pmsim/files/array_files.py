"""pmsim's own HDF5 files: arrays with units, of which each rank gives some consecutive rows."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..parallel.communicator import Communicator
from ..version import __version__
from .durable import publish
from .hdf5 import Dataset, lay_out, open_hdf5, write_at, writing

VERSIONS = {
    "halos": 2,
    "grid": 1,
    "state": 2,
    "lightcone": 1,
    "lightcone_halos": 2,
    "statistics": 1,
    "subhalos": 1,
    "trees": 1,
    "tracks": 1,
}
PART_OF_A_CONE = 2  # the version of a lightcone that lists its pixels, or lacks the nearest shells
NEWEST = VERSIONS | {"lightcone": PART_OF_A_CONE}

Arrays = Mapping[str, tuple[np.ndarray, str]]
"""Each dataset's rows on this rank, and its units."""


def file_header(kind: str, **facts: Any) -> dict[str, Any]:
    """The root attributes of a file."""
    known = {"kind": kind, "format_version": VERSIONS[kind], "pmsim_version": __version__}
    return known | facts


def write_arrays(
    comm: Communicator,
    path: Path,
    header: Mapping[str, Any],
    arrays: Arrays,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """The ranks' rows follow each other in rank order. `groups` holds further attributes."""
    comm.require_alike(*(rows for rows, _ in arrays.values()))
    counts = np.array(comm.allgather([len(rows) for rows, _ in arrays.values()]))
    datasets = {
        name: Dataset((int(total), *rows.shape[1:]), rows.dtype, {"units": units})
        for (name, (rows, units)), total in zip(arrays.items(), counts.sum(axis=0), strict=True)
    }
    offsets = comm.on_root(lambda: lay_out(path, {"/": header, **(groups or {})}, datasets))
    with comm.together(), writing(path) as descriptor:
        for (name, (rows, _)), before in zip(
            arrays.items(), counts[: comm.rank].sum(0), strict=True
        ):
            if len(rows):
                skipped = int(before) * rows[0].nbytes
                write_at(descriptor, offsets[name] + skipped, np.ascontiguousarray(rows))


def save_whole(comm: Communicator, path: Path, write: Callable[[Path], object]) -> None:
    """Have `write` fill a temporary file, which takes the place of `path` only when it is whole."""

    def new_temporary() -> Path:
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"cannot write {path}. Name a file in a directory that exists.")
        return path.with_name(f".pmsim-draft-{uuid.uuid4().hex[:12]}{path.suffix}")

    temporary = comm.on_root(new_temporary)
    try:
        write(temporary)
        comm.on_root(lambda: publish(temporary, path))
    finally:
        if comm.is_root:
            temporary.unlink(missing_ok=True)


def kind_of(path: Path) -> str | None:
    """The kind of one of pmsim's own files, or None for any other."""
    try:
        with open_hdf5(path) as file:
            return str(file.attrs["kind"]) if "pmsim_version" in file.attrs else None
    except (OSError, KeyError):
        return None


@contextmanager
def reading(path: Path, kind: str) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    if kind_of(path) != kind:
        raise InputError(f"{path} is not a whole {kind} file of pmsim's. Check the path.")
    try:
        with open_hdf5(path) as file:
            if file.attrs["format_version"] > NEWEST[kind]:
                raise InputError(f"{path} was written by a newer pmsim. Upgrade pmsim.")
            yield file
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}. Restore it.") from None
