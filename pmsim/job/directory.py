"""A run's output directory: its lease, and the record of which files are pmsim's."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..config.migrate import migrated_record
from ..errors import InputError
from ..files.durable import publish
from ..files.leases import Lease
from ..files.shared import require_same_directory
from ..parallel.communicator import Communicator
from .checkpoints import Checkpoints, Damaged

RECORD = "run.json"
RECORD_VERSION = 1


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot write to the output directory {path}: {error.strerror}. Choose another "
        "output.directory."
    )


def require_writable(path: Path) -> None:
    """Refuse an output directory that could not be made or written to. Nothing is changed."""
    nearest = next(p for p in (path.absolute(), *path.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise unwritable(path, OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR)))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise unwritable(path, OSError(errno.EACCES, os.strerror(errno.EACCES)))


class RunDirectory:
    """The directory of one run.

    Only `locked` and `publishing` are collective. The rest is for rank 0.
    """

    def __init__(self, path: Path, comm: Communicator, lease: Lease | None = None) -> None:
        """A `lease` is given, on rank 0, by a caller who holds it already."""
        self.path = path
        self.checkpoints = Checkpoints(path / "checkpoints", comm)
        self.lease = lease or Lease(path)
        self._is_leased = lease is not None
        self._comm = comm
        self._temporary = path / f".pmsim-drafts-{comm.broadcast(uuid.uuid4().hex[:12])}"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the directory."""
        try:
            self._comm.on_root(self._take_lease)
            for folder in self._comm.on_root(self._folders):
                require_same_directory(self._comm, folder)
            yield
        except InputError:  # which all ranks raise together
            self._unlock()
            self._comm.barrier()
            raise
        finally:
            self._unlock()
        self._comm.barrier()  # no rank goes on while rank 0 is still writing

    def _unlock(self) -> None:
        if self._comm.is_root and not self._is_leased:
            self.lease.release()

    def _take_lease(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            require_writable(self.path)
            is_taken = self._is_leased or self.lease.take()
        except OSError as error:
            raise unwritable(self.path, error) from None
        if not is_taken:
            raise InputError(
                f"another run is writing to {self.path}. Wait for it, or choose another "
                "output.directory."
            )

    def _folders(self) -> list[Path]:
        """Checkpoints may lie on a file system of their own."""
        return [path for path in (self.path, self.checkpoints.folder) if path.is_dir()]

    def read_record(self) -> dict[str, Any] | None:
        """What the run in this directory is, or None if there is none."""
        path = self.path / RECORD
        if not path.exists():
            return None
        try:
            record = json.loads(path.read_text())
            if record["pmsim_record_version"] <= RECORD_VERSION and "files" in record:
                return migrated_record(record)
        except (ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{path} is not a record that this version of pmsim wrote. Move it away, or choose "
            "another output.directory."
        )

    def read_identity(self) -> dict[str, Any] | None:
        """The record, or else the manifest of a checkpoint that was copied here alone.

        What cannot be read is left for the checks of a restart to report.
        """
        with suppress(OSError, InputError):
            record = self.read_record()
            if record:
                return record
            for path in self.checkpoints.newest_first():
                with suppress(Damaged):
                    return self.checkpoints.read_manifest(path)
        return None

    def write_record(self, record: dict[str, Any]) -> None:
        text = json.dumps({"pmsim_record_version": RECORD_VERSION} | record, indent=1)
        self.write_text(RECORD, text)

    def write_text(self, name: str, text: str) -> None:
        self._temporary.mkdir(exist_ok=True)
        (self._temporary / name).write_text(text, encoding="utf-8")
        self._publish([name])

    @contextmanager
    def publishing(self, names: Sequence[str]) -> Iterator[list[Path]]:
        """Paths to write to. The files get their names when all are whole, the first one last."""
        self._comm.on_root(lambda: self._temporary.mkdir(exist_ok=True))
        try:
            yield [self._temporary / name for name in names]
            self._comm.on_root(lambda: self._publish(names))
        finally:
            if self._comm.is_root:
                shutil.rmtree(self._temporary, ignore_errors=True)

    def _publish(self, names: Sequence[str]) -> None:
        self.lease.require()
        for name in reversed(names):
            publish(self._temporary / name, self.path / name)
        shutil.rmtree(self._temporary, ignore_errors=True)

    def existing(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if os.path.lexists(self.path / name)]

    def remove_temporary_files(self) -> None:
        for folder in self.path.glob(".pmsim-drafts*"):
            shutil.rmtree(folder, ignore_errors=True)
        self.checkpoints.remove_temporary_files()

    def remove_records(self, but_for: Sequence[Path] = ()) -> None:
        """Remove the records that products keep for a restart."""
        for folder in {*self.path.glob(".pmsim-*/")}.difference(but_for):
            shutil.rmtree(folder, ignore_errors=True)

    def remove_run(self, names: Sequence[str]) -> None:
        """Delete the checkpoints and the named files, which must lie directly in the directory."""
        self.checkpoints.remove_all()
        self.remove_records()
        for path in self.path.iterdir():
            if path.name in names:
                path.unlink()
