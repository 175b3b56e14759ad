"""Check before a run that all hosts see the same files."""

import os
import socket
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import xxhash

from ..errors import InputError
from ..parallel.communicator import Communicator

SAMPLES = 64
SAMPLE_BYTES = 1 << 18  # so files of up to 16 MiB are compared whole
PATIENCE = 10.0  # seconds for a network file system to show a new file


def require_same_files(comm: Communicator, paths: Sequence[Path]) -> None:
    """Refuse files that differ between hosts.

    One rank on each host compares the sizes of the files, and samples of their bytes.
    """
    hosts = comm.allgather(socket.gethostname())
    if len(set(hosts)) == 1:
        return
    samples = max(SAMPLES // len(paths), 2)
    expected = comm.on_root(lambda: [_fingerprint(path, samples) for path in paths])
    with comm.together():
        if comm.rank and hosts.index(hosts[comm.rank]) == comm.rank:
            for path, theirs in zip(paths, expected, strict=True):
                ours = _fingerprint(path, samples)
                if ours != theirs:
                    fault = "cannot read" if ours is None else "has another version of"
                    raise InputError(
                        f"the host {hosts[comm.rank]} {fault} {path}, which {hosts[0]} reads. Put "
                        "the file on a shared file system, or give every host the same copy."
                    )


def require_same_directory(comm: Communicator, directory: Path) -> None:
    """Rank 0 leaves a file with a new name, which every rank must be able to write to."""
    if comm.size == 1:
        return

    def leave_token() -> str:
        name = f".pmsim-token-{uuid.uuid4().hex}"
        (directory / name).touch()
        return name

    token = directory / comm.on_root(leave_token)
    views = comm.allgather((socket.gethostname(), _appears(token)))
    comm.on_root(token.unlink)
    blind = sorted({host for host, seen in views if not seen})
    if blind:
        raise InputError(
            f"the host {', '.join(blind[:8])} cannot see or write to the output directory "
            f"{directory}, which {views[0][0]} sees. Put output.directory on a file system that "
            "all hosts share. Nothing there was changed."
        )


def _appears(path: Path) -> bool:
    deadline = time.monotonic() + PATIENCE
    while not os.access(path, os.W_OK) and time.monotonic() < deadline:
        time.sleep(0.2)
        with suppress(OSError):  # listing a directory refreshes NFS's cache of it
            list(path.parent.iterdir())
    return os.access(path, os.W_OK)


def _fingerprint(path: Path, samples: int) -> tuple[int, str] | None:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            digest = xxhash.xxh3_64()
            for n in range(samples):
                file.seek(n * max(size - SAMPLE_BYTES, 0) // (samples - 1))
                digest.update(file.read(SAMPLE_BYTES))
            return size, digest.hexdigest()
    except OSError:
        return None
