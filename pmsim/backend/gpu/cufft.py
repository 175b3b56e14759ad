"""Calls cuFFT directly, since CuPy's own transforms copy their arrays and cannot work in place."""

import ctypes
import weakref
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...errors import RunError
from ..operands import Array

CACHED_PLANS = 64  # they hold no work area, so they are small
FORWARD = -1
INVERSE = 1
TYPES = {  # cuFFT's name and number for each transform, by the types of its input and output
    ("F", "F"): ("C2C", 0x29),
    ("f", "F"): ("R2C", 0x2A),
    ("F", "f"): ("C2R", 0x2C),
    ("D", "D"): ("Z2Z", 0x69),
    ("d", "D"): ("D2Z", 0x6A),
    ("D", "d"): ("Z2D", 0x6C),
}


class Layout(NamedTuple):
    """Where the elements of a batch of transforms lie, in cuFFT's "advanced data layout"."""

    embedding: tuple[int, ...]
    stride: int
    distance: int

    @classmethod
    def of(cls, array: Array, axes: tuple[int, ...]) -> "Layout":
        plane, row, _ = (stride // array.itemsize for stride in array.strides)
        if axes == (0,):
            return cls((len(array),), stride=plane, distance=1)
        if axes == (2,):
            return cls((row,), stride=1, distance=row)
        return cls((array.shape[1], row), stride=1, distance=plane)


class Plan:
    def __init__(self, kind: int, shape: tuple[int, ...], batch: int, *layouts: Layout) -> None:
        self.handle = ctypes.c_int()
        _call("Create", ctypes.byref(self.handle))
        weakref.finalize(self, _call, "Destroy", self.handle).atexit = False
        _call("SetAutoAllocation", self.handle, 0)
        places = [part for each in layouts for part in (_integers(each.embedding), *each[1:])]
        work = ctypes.c_size_t()
        sizes = len(shape), _integers(shape)
        _call("MakePlanMany", self.handle, *sizes, *places, kind, batch, ctypes.byref(work))
        self.work_bytes = work.value


class Cufft:
    """The transforms of one GPU. `borrow` lends their work areas."""

    def __init__(self, cupy: Any, borrow: Callable[..., Array]) -> None:
        self._cupy = cupy
        self._borrow = borrow
        self._plan = lru_cache(CACHED_PLANS)(Plan)

    def transform(self, source: Array, target: Array, axes: tuple[int, ...], inverse: bool) -> None:
        """Transform a 3-D array along the axes (0,), (2,) or (1, 2), without normalising.

        Only the last may have gaps between its planes, and (0,) none between its rows. The arrays
        begin at the same address or do not overlap, and are aligned like complex numbers. A
        transform to real numbers spoils its source.
        """
        name, kind = TYPES[source.dtype.char, target.dtype.char]
        whole = target if inverse else source
        shape = tuple(whole.shape[axis] for axis in axes)
        batch = whole.size // int(np.prod(shape))
        plan = self._plan(kind, shape, batch, Layout.of(source, axes), Layout.of(target, axes))
        work = self._borrow((plan.work_bytes,), np.uint8)
        _call("SetWorkArea", plan.handle, _address(work))
        _call("SetStream", plan.handle, ctypes.c_void_p(self._cupy.cuda.get_current_stream().ptr))
        direction = [INVERSE if inverse else FORWARD] if source.dtype == target.dtype else []
        _call(f"Exec{name}", plan.handle, _address(source), _address(target), *direction)


@cache
def _library() -> ctypes.CDLL:
    from cuda.pathfinder import load_nvidia_dynamic_lib

    return ctypes.CDLL(load_nvidia_dynamic_lib("cufft").abs_path)


def _call(name: str, *arguments: Any) -> None:
    status = getattr(_library(), f"cufft{name}")(*arguments)
    if status:
        raise RunError(
            f"cufft{name} failed with the status {status}. If that is 2, the GPU's memory is full: "
            "use more GPUs. Otherwise, test the installation with `pmsim doctor`."
        )


def _integers(values: tuple[int, ...]) -> Any:
    return (ctypes.c_int * len(values))(*values)


def _address(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.data.ptr)
