"""Input fields of shape (N, N, N), from .npy, HDF5 or memory, read a few planes at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xxhash

from ..errors import InputError
from ..files.hdf5 import require_filters
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs

READ_BYTES = 1 << 24


class Survey(NamedTuple):
    rms: float  # about the mean
    digest: str  # of the values, whatever their file's layout


def split_path(source: str) -> tuple[Path, str]:
    """The file of path:dataset, and the dataset's name if there is one."""
    path, _, dataset = source.rpartition(":")
    is_pair = not Path(source).exists() and Path(path).is_file()
    return (Path(path), dataset) if is_pair else (Path(source), "")


class Field:
    """`source` is an array, a path, or path:dataset for an HDF5 file that holds several."""

    def __init__(self, key: str, source: str | np.ndarray, side: int, order: str = "c") -> None:
        self._name = f"{key} ({source})" if isinstance(source, str) else key
        self._source, self._side, self._reversed = source, side, order == "fortran"

    def __call__(self, planes: slice) -> np.ndarray:
        """Some x-planes, as float64."""
        with self._open() as array:
            if array.shape != (self._side,) * 3:
                raise InputError(
                    f"{self._name} has the shape {array.shape}, but box.particles asks for "
                    f"{(self._side,) * 3}. Change one of them."
                )
            if array.dtype.kind not in "fiu":
                raise InputError(f"{self._name} holds {array.dtype}. Save it as real numbers.")
            values = array[:, :, planes].T if self._reversed else array[planes]
            return np.array(values, np.float64, order="C")

    def survey(self, comm: Communicator) -> Survey:
        """Check every value. Each rank reads its own slab."""
        slabs, facts = Slabs(self._side, comm.size, comm.rank), []
        with comm.together():
            for batch in slabs.batches(max(READ_BYTES // (8 * self._side**2), 1)):
                start = slabs.start + batch.start
                for x, plane in enumerate(self(slice(start, slabs.start + batch.stop)), start):
                    self._check_finite(plane, x)
                    facts.append((plane.mean(), plane.var(), xxhash.xxh3_64_digest(plane.data)))
        means, variances, digests = zip(*sum(comm.allgather(facts), []), strict=True)  # noqa: RUF017
        rms = float(np.sqrt(np.mean(variances) + np.var(means)))
        return Survey(rms, xxhash.xxh3_64_hexdigest(b"".join(digests)))

    def _check_finite(self, plane: np.ndarray, x: int) -> None:
        for y, z in np.argwhere(~(abs(plane) < 1e30))[:1]:
            raise InputError(
                f"{self._name} holds {plane[y, z]} at [{x}, {y}, {z}]. Every value must be finite."
            )

    @contextmanager
    def _open(self) -> Iterator[Any]:
        if not isinstance(self._source, str):
            yield self._source
            return
        path, dataset = split_path(self._source)
        try:
            if h5py.is_hdf5(path):
                with h5py.File(path, "r", locking=False) as file:
                    yield self._dataset(file, dataset)
            else:
                yield np.lib.format.open_memmap(path, mode="r")
        except InputError:
            raise
        except (OSError, ValueError, EOFError, SyntaxError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot read {self._name}: {cause}. It must be a whole .npy or HDF5 file."
            ) from None

    def _dataset(self, file: h5py.File, wanted: str) -> h5py.Dataset:
        names: list[str] = []
        file.visit(names.append)
        cubes = [name for name in names if getattr(file[name], "ndim", 0) == 3]
        if wanted.strip("/") in cubes or (not wanted and len(cubes) == 1):
            require_filters(file[wanted or cubes[0]])
            return file[wanted or cubes[0]]
        raise InputError(
            f'{self._name} must name one 3-D dataset, as in "file.hdf5:name". '
            f"The file has {', '.join(cubes[:10]) or 'none'}."
        )
