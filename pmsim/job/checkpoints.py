"""Checkpoints: Ψ and Π in one HDF5 piece for each rank, readable by any number of ranks.

The format is described in docs/checkpoints.md.
"""

import json
import os
import re
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xxhash

from ..backend import Array
from ..config.migrate import migrated_record
from ..errors import InputError
from ..files.durable import publish
from ..files.hdf5 import Dataset, lay_out, open_hdf5, write_at, writing
from ..parallel.communicator import Communicator
from ..parallel.lattice import Lattice
from ..parallel.slabs import length
from ..particles.state import State

CHECKPOINT_VERSION = 1
FIELDS = ("psi", "pi")
MANIFEST = "manifest.hdf5"
_LIBVER = ("v110", "v110")  # from this format on, HDF5 has checksums on its own structures
_WHOLE = re.compile(r"step_(\d{6})")
_OURS = re.compile(r"\.partial-\w+|step_\d{6}(\.damaged-\w+)?")


class Damaged(InputError):
    """A checkpoint that is incomplete, or not as it was written."""


class Checkpoints:
    """The folder that holds a run's checkpoints. Only `write` and `read_*` are collective."""

    def __init__(self, folder: Path, comm: Communicator) -> None:
        self.folder = folder
        self._comm = comm

    def newest_first(self) -> list[Path]:
        return sorted(self._matching(_WHOLE), reverse=True)

    def write(self, state: State, step: int, facts: dict[str, Any], keep: int) -> Path:
        """Save the state after `step` steps, with any JSON `facts`, then drop the oldest ones."""
        comm = self._comm
        final = self.folder / f"step_{step:06d}"
        temporary = comm.on_root(self._new_temporary)
        try:
            with comm.together():
                piece = _write_piece(temporary / f"piece_{comm.rank:05d}.hdf5", state)
            manifest = facts | {"step": step, "a": state.a, "pieces": comm.allgather(piece)}
            comm.on_root(lambda: self._finish(temporary, final, manifest, keep))
        finally:
            if comm.is_root and temporary.exists():
                _remove(temporary)
        return final

    def _new_temporary(self) -> Path:
        temporary = self.folder / f".partial-{_token()}"
        temporary.mkdir(parents=True)
        return temporary

    def _finish(self, temporary: Path, final: Path, manifest: dict[str, Any], keep: int) -> None:
        text = json.dumps(manifest).encode()
        attributes = {"format_version": CHECKPOINT_VERSION, "checksum": _checksum(text)}
        datasets = {"manifest": Dataset((1,), f"S{len(text)}")}
        offsets = lay_out(temporary / MANIFEST, {"/": attributes}, datasets, libver=_LIBVER)
        with writing(temporary / MANIFEST) as descriptor:
            write_at(descriptor, offsets["manifest"], text)
        publish(temporary, final)
        for old in self.newest_first()[keep:]:
            _remove(old)

    def read_manifest(self, path: Path) -> dict[str, Any]:
        def read() -> dict[str, Any]:
            with _reading(path / MANIFEST) as file:
                if file.attrs["format_version"] > CHECKPOINT_VERSION:
                    raise InputError(f"{path} was written by a newer pmsim. Upgrade pmsim.")
                text = bytes(file["manifest"][0])
                if _checksum(text) != file.attrs["checksum"]:
                    raise ValueError("its checksum is wrong")
                return migrated_record(json.loads(text))

        return self._comm.on_root(read)

    def read_fields(self, path: Path, manifest: dict[str, Any], lattice: Lattice) -> list[Array]:
        """Ψ and Π, with every plane checked."""
        backend = lattice.team.backend
        mine = lattice.slabs.local
        fields = [lattice.zeros() for _ in FIELDS]
        seen = self._comm.on_root(lambda: {file.name for file in path.iterdir()})
        with self._comm.together():
            for piece in manifest["pieces"]:
                start, stop = piece["planes"]
                planes = range(max(start, mine.start), min(stop, mine.stop))
                if not planes:
                    continue
                if piece["file"] in seen and not os.access(path / piece["file"], os.R_OK):
                    raise InputError(
                        f"the host {socket.gethostname()} cannot read {path / piece['file']}, "
                        "though it is there. Put the checkpoints on a file system that all hosts "
                        "share."
                    )
                with _reading(path / piece["file"]) as file:
                    for x in planes:
                        values = [file[name][:, x - start] for name in FIELDS]
                        if _plane_checksum(values) != piece["checksums"][x - start]:
                            raise ValueError(f"the checksum of plane {x} is wrong")
                        for field, value in zip(fields, values, strict=True):
                            field[:, x - mine.start] = backend.from_host(value, backend.real)
        return fields

    def set_aside(self, path: Path) -> None:
        """Keep a damaged checkpoint for inspection, where it is neither read nor counted."""
        path.rename(f"{path}.damaged-{_token()}")

    def remove_temporary_files(self) -> None:
        for path in self._matching(re.compile(r"\.partial-\w+")):
            _remove(path)

    def remove_all(self) -> None:
        for path in self._matching(_OURS):
            _remove(path)

    def _matching(self, pattern: re.Pattern[str]) -> list[Path]:
        paths = self.folder.iterdir() if self.folder.is_dir() else ()
        return [path for path in paths if pattern.fullmatch(path.name) and path.is_dir()]


def _write_piece(path: Path, state: State) -> dict[str, Any]:
    backend = state.team.backend
    lattice = state.lattice
    planes = [state.local_planes.start, state.local_planes.stop]
    datasets = {name: Dataset(lattice.shape, backend.real) for name in FIELDS}
    attributes = {"format_version": CHECKPOINT_VERSION, "planes": planes}
    offsets = lay_out(path, {"/": attributes}, datasets, libver=_LIBVER)
    plane_bytes = lattice.side**2 * backend.real.itemsize
    checksums = []
    with writing(path) as descriptor:
        for batch in filter(length, lattice.batches()):
            values = [backend.to_host(field[:, batch]) for field in (state.psi, state.pi)]
            checksums += [_plane_checksum([v[:, x] for v in values]) for x in range(length(batch))]
            for name, vectors in zip(FIELDS, values, strict=True):
                for axis, component in enumerate(vectors):
                    skipped = (axis * lattice.slabs.count + batch.start) * plane_bytes
                    write_at(descriptor, offsets[name] + skipped, component)
    return {"file": path.name, "planes": planes, "checksums": checksums}


def _checksum(data: bytes) -> np.uint64:
    return np.uint64(xxhash.xxh3_64_intdigest(data))


def _plane_checksum(fields: list[np.ndarray]) -> str:
    """The checksum of one lattice plane of Ψx, Ψy, Ψz, Πx, Πy and Πz, in that order."""
    digest = xxhash.xxh3_64()
    for field in fields:
        for component in field:
            digest.update(component.data)
    return digest.hexdigest()


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise Damaged(f"{path.name} is missing")
    try:
        with open_hdf5(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, IndexError) as error:
        raise Damaged(f"{path.name}: {error}") from None


def _token() -> str:
    return uuid.uuid4().hex[:12]


def _remove(checkpoint: Path) -> None:
    """Hide the folder, so that no half of it is ever seen, and delete pmsim's files in it."""
    hidden = checkpoint.rename(checkpoint.with_name(f".partial-{_token()}"))
    for path in [*hidden.glob(MANIFEST), *hidden.glob("piece_[0-9]*[0-9].hdf5")]:
        path.unlink()
    try:
        hidden.rmdir()
    except OSError:  # someone has put other files there
        hidden.rename(f"{checkpoint}.leftover-{_token()}")
