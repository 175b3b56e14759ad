"""Intel MKL's transforms, through its DFTI interface and the library in the `mkl` wheel."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError

# The names and values of mkl_dfti.h.
TRANSFORMS = 7
CONJUGATE_EVEN_STORAGE = 10
PLACEMENT = 11
THREAD_LIMIT = 27
INPUT_STRIDES = 12
OUTPUT_STRIDES = 13
INPUT_DISTANCE = 14
OUTPUT_DISTANCE = 15
COMPLEX = 32
REAL = 33
COMPLEX_COMPLEX = 39
IN_PLACE = 43
NOT_IN_PLACE = 44
MEMORY_ERROR = 1


@cache
def library_path() -> Path | None:
    """The path of the wheel's MKL. Another MKL on the system might be any version."""
    try:
        files = metadata.files("mkl") or []
    except metadata.PackageNotFoundError:
        return None
    paths = [Path(str(file.locate())) for file in files if file.name.startswith("libmkl_rt.so")]
    return next((path for path in paths if path.is_file() and sys.platform == "linux"), None)


def other_library() -> str | None:
    """Another MKL in this process, such as conda's NumPy brings. Their symbols would mix."""
    with suppress(OSError), Path("/proc/self/maps").open() as maps:
        loaded = {Path(line.split(maxsplit=5)[-1].strip()) for line in maps if "/libmkl_" in line}
        ours = (library_path() or Path()).resolve().parent
        return next((str(path) for path in sorted(loaded) if path.parent != ours), None)
    return None


@cache
def load() -> Any:
    """MKL's sequential layers, as the threads are pmsim's.

    Its usual entry, libmkl_rt, would make its own FFTW functions take the place of FFTW's in every
    library loaded later. Here the layer that has them stays private.
    """
    dlopen = ctypes.CDLL(None).dlopen
    entry = library_path() or Path("libmkl_rt.so")
    core, threading, interface = (
        entry.with_name(entry.name.replace("_rt", f"_{layer}"))
        for layer in ("core", "sequential", "intel_lp64")
    )
    for layer in (core, threading):  # they need each other, so their symbols must bind late
        dlopen(bytes(layer), os.RTLD_LAZY | os.RTLD_GLOBAL)
    try:
        library = ctypes.CDLL(str(interface))
    except OSError as error:
        raise InputError(
            f"MKL cannot be loaded ({error}). Install the `mkl` extra anew, or set "
            'compute.fft_library = "pmsim".'
        ) from None
    library.DftiErrorMessage.restype = ctypes.c_char_p
    return library


class Plan:
    """Transforms over the axes of `lengths`, in a batch. Strides count elements, the batch's first.

    MKL allows any number of threads to use one committed descriptor at once.
    """

    def __init__(
        self,
        itemsize: int,
        domain: int,
        lengths: tuple[int, ...],
        batch: int,
        source: tuple[int, ...],
        target: tuple[int, ...],
        in_place: bool,
        threads: int = 1,
    ) -> None:
        self._mkl = load()
        self._handle = ctypes.c_void_p()
        long = ctypes.c_long
        create = f"DftiCreateDescriptor_{'s' if itemsize == 4 else 'd'}_md"
        self._call(create, ctypes.byref(self._handle), domain, long(len(lengths)), _longs(lengths))
        settings: dict[int, Any] = {
            PLACEMENT: IN_PLACE if in_place else NOT_IN_PLACE,
            THREAD_LIMIT: long(threads),
            TRANSFORMS: long(batch),
            INPUT_DISTANCE: long(source[0]),
            OUTPUT_DISTANCE: long(target[0]),
            INPUT_STRIDES: _longs((0, *source[1:])),
            OUTPUT_STRIDES: _longs((0, *target[1:])),
        } | ({CONJUGATE_EVEN_STORAGE: COMPLEX_COMPLEX} if domain == REAL else {})
        for name, value in settings.items():
            self._call("DftiSetValue", self._handle, name, value)
        self._call("DftiCommitDescriptor", self._handle)

    def run(self, sources: np.ndarray, targets: np.ndarray, inverse: bool) -> None:
        """Transform each of the arrays along the first axis."""
        name = "DftiComputeBackward" if inverse else "DftiComputeForward"
        source = sources.ctypes.data
        target = targets.ctypes.data
        for n in range(len(sources)):
            addresses = source + n * sources.strides[0], target + n * targets.strides[0]
            self._call(name, self._handle, *map(ctypes.c_void_p, addresses))

    def __del__(self) -> None:
        if getattr(self, "_handle", None):
            self._mkl.DftiFreeDescriptor(ctypes.byref(self._handle))

    def _call(self, name: str, *arguments: Any) -> None:
        status = getattr(self._mkl, name)(*arguments)
        if status:
            message = self._mkl.DftiErrorMessage(ctypes.c_long(status)).decode()
            raise (MemoryError if status == MEMORY_ERROR else RuntimeError)(message)


def _longs(values: tuple[int, ...]) -> Any:
    return (ctypes.c_long * len(values))(*values)
