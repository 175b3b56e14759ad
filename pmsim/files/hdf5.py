"""HDF5 files that many ranks fill side by side, with no parallel HDF5.

One rank lays the file out with contiguous datasets. Then anyone writes raw bytes at their offsets.
"""

import fcntl
import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..errors import InputError

Attributes = Mapping[str, Any]

PAGE = 1 << 16  # bytes: the largest that any host has


class Dataset(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    attributes: Attributes = MappingProxyType({})


def lay_out(
    path: Path, groups: Mapping[str, Attributes], datasets: Mapping[str, Dataset], **options: Any
) -> dict[str, int]:
    """Create the file, with room for the data. Returns the byte offset of each dataset."""
    image = _SparseImage()
    offsets = {}
    with h5py.File(image, "w", **options) as file:
        for name, attributes in groups.items():
            file.require_group(name).attrs.update(attributes)
        for name, (shape, dtype, attributes) in datasets.items():
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, shape, dtype, dcpl=early)
            dataset.attrs.update(attributes)
            offsets[name] = dataset.id.get_offset()
    with writing(path, create=True) as descriptor:
        os.ftruncate(descriptor, image.size)
        for offset, data in image.pieces:
            write_at(descriptor, offset, data)
    return offsets


@contextmanager
def writing(path: Path, create: bool = False) -> Iterator[int]:
    """A file descriptor whose writes are on disk when the block ends."""
    descriptor = os.open(
        path, os.O_RDWR | os.O_CREAT | os.O_TRUNC if create else os.O_WRONLY, 0o666
    )
    try:
        yield descriptor
        os.fsync(descriptor)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        os.close(descriptor)


def write_at(descriptor: int, offset: int, data: bytes | np.ndarray) -> None:
    rest = memoryview(data if isinstance(data, bytes) else data.reshape(-1).view(np.uint8).data)
    with _holding_pages(descriptor, offset, len(rest)):
        while rest:
            written = os.pwrite(descriptor, rest, offset)
            rest = rest[written:]
            offset = offset + written


@contextmanager
def _holding_pages(descriptor: int, offset: int, size: int) -> Iterator[None]:
    """Lock the pages that hold these bytes.

    NFS caches whole pages, so two hosts that write into one could undo each other's bytes. A lock
    makes it refresh and flush them. Parallel file systems need none, and may refuse it.
    """
    start = offset - offset % PAGE
    length = (offset + size - start) // PAGE * PAGE + PAGE
    with suppress(OSError):
        fcntl.lockf(descriptor, fcntl.LOCK_EX, length, start)
    try:
        yield
    finally:
        with suppress(OSError):
            fcntl.lockf(descriptor, fcntl.LOCK_UN, length, start)


class _SparseImage(io.RawIOBase):
    """A file in memory for HDF5's own writes, because that library does not survive a full disk."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.pieces.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start = self._position
        stop = self._position + len(buffer)
        result = self._beneath(start, len(buffer))
        for offset, data in self.pieces:
            first = max(start, offset)
            last = min(stop, offset + len(data))
            if first < last:
                result[first - start : last - start] = data[first - offset : last - offset]
        buffer[:] = result
        return len(result)

    def _beneath(self, start: int, count: int) -> bytearray:
        """The bytes that the pieces lie over."""
        return bytearray(count)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


class _Cushion(_SparseImage):
    """Passes HDF5's writes on to a file. From the first that fails, it takes them in memory."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self.failure: OSError | None = None

    def write(self, data: Any) -> int:
        if self.failure is None:
            try:
                write_at(self._descriptor, self._position, bytes(data))
            except OSError as error:
                self.failure = error
        count = super().write(data)
        if self.failure is None:
            self.pieces.clear()
        return count

    def _beneath(self, start: int, count: int) -> bytearray:
        return bytearray(os.pread(self._descriptor, count, start).ljust(count, b"\0"))


@contextmanager
def created(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A new file that one process fills through h5py, and that survives a full disk.

    Also gives a function that raises any failure so far. Call it often, as memory then fills.
    """

    def check() -> None:
        if cushion.failure:
            raise cushion.failure

    with writing(path, create=True) as descriptor:
        cushion = _Cushion(descriptor)
        with h5py.File(cushion, "w") as file:
            yield file, check
        check()
        os.ftruncate(descriptor, cushion.size)


def require_filters(dataset: h5py.Dataset) -> None:
    """Load the compression filters that a dataset needs, or name them."""
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 (importing it registers its filters)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.file.filename} is compressed with the HDF5 filter {code} "
                f"({name.decode(errors='replace')[:40]}). Install hdf5plugin, or set "
                "HDF5_PLUGIN_PATH."
            )


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, without a lock.

    If this process has the file open already, its locks hold.
    """
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "already open for write" in str(error):
            raise InputError(
                f"{path} is open for writing in another program, or was left so. Close it there, "
                "or clear that mark with `h5clear -s`."
            ) from None
        if "locking" not in str(error):
            raise
    for locking in (None, True, "best-effort"):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking)
    raise InputError(f"{path} is open elsewhere in this program. Close it there.")
