"""Where a command may write. It replaces only what the same kind of command has written."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError, RunError
from ..files.array_files import kind_of, save_whole
from ..files.results import DRAWN_BY
from ..job.directory import RunDirectory
from ..parallel.communicator import Communicator

PICTURES = (".png", ".pdf", ".svg", ".jpg")
MARKS = {  # by which each kind of file is known
    "table": rb"\A# .*\(pmsim \S+, table format",
    "picture": DRAWN_BY.encode(),
    "report": rb'\A\{\s*"pmsim_accuracy_version"',
}
SEARCHED = 1 << 16  # bytes at either end of a file


def require_free(path: Path, kind: str) -> None:
    """Refuse a place for a file of this kind: one of MARKS, or that of one of our HDF5 files."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"cannot write {path}. Name a file in a directory that exists.")
    if kind == "picture" and path.suffix.lower() not in PICTURES:
        raise InputError(f"cannot draw {path}. End its name with {', '.join(PICTURES)}.")
    if kind == "table" and path.suffix in (".hdf5", ".h5"):
        raise InputError(f"{path} looks like a snapshot's name. Choose another --output.")
    if not (path.is_file() and path.stat().st_size):
        return
    path = path.resolve()
    run = RunDirectory(path.parent, Communicator()).read_identity() or {}
    if path.name in run.get("files", ()):
        raise InputError(f"{path} is one of a run's own files. Choose another --output.")
    if not (_has_mark(path, MARKS[kind]) if kind in MARKS else kind_of(path) == kind):
        raise InputError(
            f"{path} exists and is no {kind} file of pmsim's. Move it, or choose another --output."
        )


def _has_mark(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        start = file.read(SEARCHED)
        file.seek(-len(start), os.SEEK_END)
        return bool(re.search(mark, start + file.read()))


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Have `write` make a file, so that a failure leaves any earlier one whole. For one rank."""
    try:
        if path.exists() and not path.is_file():  # such as /dev/stdout
            write(path)
        else:
            save_whole(Communicator(), path.resolve(), write)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. Check the disk, or choose another --output."
        ) from None
