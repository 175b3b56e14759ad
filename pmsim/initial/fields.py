"""Input fields of shape (N, N, N), from .npy, HDF5 or memory, read a few planes at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xxhash

from ..arguments import UserArray
from ..errors import InputError
from ..files.foreign import refuse_foreign
from ..files.hdf5 import open_hdf5, require_filters
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs

READ_BYTES = 1 << 24


def split_path(source: str) -> tuple[Path, str]:
    """The file of path:dataset, and the dataset's name if there is one."""
    colons = [] if Path(source).exists() else [n for n, sign in enumerate(source) if sign == ":"]
    pairs = ((Path(source[:n]), source[n + 1 :]) for n in reversed(colons))
    return next((pair for pair in pairs if pair[0].is_file()), (Path(source), ""))


class Field:
    """This rank's planes of an array, a path, or path:dataset for an HDF5 file that holds several.

    An array may be whole, or hold just those planes, which are copied. A file's are read when they
    are needed, and must not have changed.
    """

    is_part = False  # whether only this rank's planes were given

    def __init__(
        self, comm: Communicator, key: str, source: Any, side: int, order: str = "c"
    ) -> None:
        self._name = f"{key} ({source})" if isinstance(source, str) else key
        self._side = side
        self._reversed = order == "fortran"
        self._source = source
        self._slabs = Slabs(side, comm.size, comm.rank)
        self._digests = dict[int, bytes]()
        facts = []
        with comm.together():
            if not isinstance(source, str):
                given = UserArray(key, source)
                self.is_part = comm.size > 1 and given.values.shape == self._part_shape
                if not self.is_part:
                    self._require_cube(given.values)
                self._source = given.take(... if self.is_part else self._part(self._slabs.local))
            for batch in self._slabs.batches(max(READ_BYTES // (8 * side**2), 1)):
                planes = slice(self._slabs.start + batch.start, self._slabs.start + batch.stop)
                facts += [(plane.mean(), plane.var()) for plane in self(planes)]
        means, variances = comm.concatenate(np.array(facts).reshape(-1, 2)).T
        self.mean = float(np.mean(means))
        self.rms = float(np.sqrt(np.mean(variances) + np.var(means)))  # about the mean
        # Of the values, whatever their file's layout.
        self.digest = xxhash.xxh3_64_hexdigest(
            b"".join(comm.allgather(b"".join(self._digests.values())))
        )

    def __call__(self, planes: slice) -> np.ndarray:
        """Some of this rank's x-planes, counted from the box's first, as float64."""
        if isinstance(self._source, str):
            with self._open() as array:
                self._require_cube(array)
                values = np.array(array[self._part(planes)])
        else:
            start = self._slabs.start
            values = self._source[self._part(slice(planes.start - start, planes.stop - start))]
        values = np.array(values.T if self._reversed else values, np.float64, order="C")
        for x, plane in enumerate(values, planes.start):
            self._check(plane, x)
        return values

    def _part(self, planes: slice) -> tuple[slice, ...]:
        return (slice(None), slice(None), planes) if self._reversed else (planes,)

    @property
    def _part_shape(self) -> tuple[int, ...]:
        return (self._slabs.count, self._side, self._side)[:: -1 if self._reversed else 1]

    def _require_cube(self, array: Any) -> None:
        if array.shape != (self._side,) * 3:
            may_be_part = self._slabs.ranks > 1 and not isinstance(self._source, str)
            part = ""
            if may_be_part:
                part = f", or {self._part_shape} for the planes of rank {self._slabs.rank}"
            raise InputError(
                f"{self._name} has the shape {array.shape}, but box.particles asks for "
                f"{(self._side,) * 3}{part}. Change one of them."
            )
        if array.dtype.kind not in "fiu":
            raise InputError(f"{self._name} holds {array.dtype}. Save it as real numbers.")

    def _check(self, plane: np.ndarray, x: int) -> None:
        digest = xxhash.xxh3_64_digest(plane.data)
        for y, z in np.argwhere(~(abs(plane) < 1e30))[:1] if x not in self._digests else ():
            raise InputError(
                f"{self._name} holds {plane[y, z]} at [{x}, {y}, {z}]. Every value must be finite."
            )
        if self._digests.setdefault(x, digest) != digest:
            raise InputError(f"{self._name} has changed since the run was set up. Set it up anew.")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        path, dataset = split_path(self._source)
        try:
            if h5py.is_hdf5(path):
                with open_hdf5(path) as file:
                    yield self._dataset(file, dataset)
            else:
                refuse_foreign(path, "Read it, as scipy.io.FortranFile can, and save it as .npy")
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
