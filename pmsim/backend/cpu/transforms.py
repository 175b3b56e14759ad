"""The CPU's FFTs on one thread: pmsim's own, or those of ducc0 or MKL. None is normalised."""

import platform
from contextlib import suppress
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...errors import InputError
from . import fft, mkl
from .memory import aligned
from .sweep import Planes

SHORTEST_OWN = 128  # a run on a smaller mesh would lose more by compiling than it gains


class Transforms(Protocol):
    """Arrays are 3-D, with a contiguous last axis. `axes` are (2,) or (1, 2)."""

    name: str

    def along(self, modes: np.ndarray, out: np.ndarray, axis: int, inverse: bool) -> None:
        """Transform a complex array along axis 0 or 1, into itself or into another."""

    def to_modes(self, real: np.ndarray, modes: np.ndarray, axes: tuple[int, ...]) -> None:
        """Transform real planes to modes. Along (1, 2), the two may be views of the same memory."""

    def from_modes(self, modes: np.ndarray, real: np.ndarray, axes: tuple[int, ...]) -> None:
        """Transform modes to real planes, which may overwrite `modes`."""


class Ducc:
    """Lines that are left over from a SIMD vector get other last bits.

    So planes are transformed one at a time, and the bits do not depend on how threads share them.
    """

    name = "ducc0"

    def __init__(self) -> None:
        from ducc0 import fft

        self._fft = fft

    def along(self, modes: np.ndarray, out: np.ndarray, axis: int, inverse: bool) -> None:
        out[...] = modes  # in place it is twice as fast; NumPy skips a copy onto itself
        for plane in out if axis else out.swapaxes(0, 1):
            self._fft.c2c(plane, axes=(0,), forward=not inverse, out=plane)

    def to_modes(self, real: np.ndarray, modes: np.ndarray, axes: tuple[int, ...]) -> None:
        buffer = np.empty_like(modes) if np.may_share_memory(modes, real) else modes
        for planes in self._batches(real):
            self._fft.r2c(real[planes], axes=(2,), out=buffer[planes])
        if 1 in axes:
            self.along(buffer, buffer, 1, inverse=False)
        modes[...] = buffer

    def from_modes(self, modes: np.ndarray, real: np.ndarray, axes: tuple[int, ...]) -> None:
        modes = modes.copy() if np.may_share_memory(modes, real) else modes
        if 1 in axes:
            self.along(modes, modes, 1, inverse=True)
        size = real.shape[2]
        for planes in self._batches(real):
            self._fft.c2r(modes[planes], axes=(2,), lastsize=size, forward=False, out=real[planes])

    @staticmethod
    def _batches(real: np.ndarray) -> list[slice]:
        if real.shape[1] % 16 == 0:  # then every plane fills whole vectors
            return [slice(None)]
        return [slice(n, n + 1) for n in range(len(real))]


class Mkl:
    """MKL's FFTs, a plane at a time, so that no bit depends on how planes are shared out."""

    name = "mkl"

    def __init__(self) -> None:
        mkl.load()  # so that a failure comes before the work

    def along(self, modes: np.ndarray, out: np.ndarray, axis: int, inverse: bool) -> None:
        source, target = (array if axis else array.swapaxes(0, 1) for array in (modes, out))
        _, length, lines = source.shape
        strides = (_strides(a)[::-1] for a in (source, target))
        in_place = source.ctypes.data == target.ctypes.data
        plan = _plan(modes.itemsize // 2, mkl.COMPLEX, (length,), lines, *strides, in_place)
        plan.run(source, target, inverse)

    def to_modes(self, real: np.ndarray, modes: np.ndarray, axes: tuple[int, ...]) -> None:
        self._real(real, real, modes, axes)

    def from_modes(self, modes: np.ndarray, real: np.ndarray, axes: tuple[int, ...]) -> None:
        if 1 not in axes or np.may_share_memory(modes, real):
            return self._real(real, modes, real, axes)
        in_place = modes.view(real.dtype)[:, :, : real.shape[2]]  # that and a copy is faster
        self._real(in_place, modes, in_place, axes)
        real[...] = in_place

    def _real(
        self, real: np.ndarray, source: np.ndarray, target: np.ndarray, axes: tuple[int, ...]
    ) -> None:
        lengths, batch = (real.shape[1:], 1) if 1 in axes else (real.shape[2:], real.shape[1])
        leading = (0,) if 1 in axes else ()
        strides = (leading + _strides(array) for array in (source, target))
        in_place = source.ctypes.data == target.ctypes.data
        plan = _plan(real.itemsize, mkl.REAL, lengths, batch, *strides, in_place)
        plan.run(source, target, inverse=target is real)


class Own:
    """pmsim's own FFTs. ducc0 takes the lengths that they cannot, and those too short to pay."""

    name = "pmsim"

    def __init__(self) -> None:
        self._library = Ducc()

    def along(self, modes: np.ndarray, out: np.ndarray, axis: int, inverse: bool) -> None:
        source, target = (array if axis else array.swapaxes(0, 1) for array in (modes, out))
        _, length, lines = source.shape
        if self._takes(length):
            self._run(fft.columns_kernel, source, target, 2 * lines, length, inverse)
        else:
            self._library.along(modes, out, axis, inverse)

    def to_modes(self, real: np.ndarray, modes: np.ndarray, axes: tuple[int, ...]) -> None:
        _, rows, length = real.shape
        if rows % fft.LINES or not self._takes(length):
            return self._library.to_modes(real, modes, axes)
        self._run(fft.rows_kernel, real, modes, rows, length, inverse=False)
        if 1 in axes:
            self.along(modes, modes, 1, inverse=False)

    def from_modes(self, modes: np.ndarray, real: np.ndarray, axes: tuple[int, ...]) -> None:
        _, rows, length = real.shape
        if rows % fft.LINES or not self._takes(length):
            return self._library.from_modes(modes, real, axes)
        if 1 in axes:
            self.along(modes, modes, 1, inverse=True)
        self._run(fft.rows_kernel, modes, real, rows, length, inverse=True)

    @staticmethod
    def _takes(length: int) -> bool:
        return length >= SHORTEST_OWN and length % fft.LANES == 0 and bool(fft.radices_of(length))

    @staticmethod
    def _run(
        kernel: Any, source: np.ndarray, target: np.ndarray, count: int, length: int, inverse: bool
    ) -> None:
        real = source.real.dtype
        work = aligned(4 * (length + 2) * fft.LANES * real.itemsize).view(real)
        plan = fft.plan_for(length, real, inverse)
        kernel(real)(Planes.of(source), Planes.of(target), count, plan, work)


_plan = lru_cache(maxsize=128)(mkl.Plan)


def _strides(array: np.ndarray) -> tuple[int, ...]:
    """The strides of one plane, in elements."""
    return array.strides[1] // array.itemsize, 1


def transforms_from(library: str) -> Transforms:
    """The FFTs of a library.

    So that runs repeat, "auto" follows a fixed rule and times nothing. It is the `mkl` extra on
    Intel, unless another MKL is loaded, and otherwise pmsim's own.
    """
    if library == "mkl" and not mkl.library_path():
        raise InputError(
            'compute.fft_library = "mkl" needs the `mkl` extra, which is for Linux on x86. Install '
            'it, or use "auto".'
        )
    wanted = library == "mkl" or (library == "auto" and _is_intel() and mkl.library_path())
    other = wanted and mkl.other_library()
    if other and library == "mkl":
        raise InputError(
            f"this process already has another MKL, {other}, which cannot share it with the `mkl` "
            'extra. Set compute.fft_library = "auto", or use a NumPy without MKL.'
        )
    if wanted and not other:
        return Mkl()
    return Ducc() if library == "ducc0" else Own()


def describe(transforms: Transforms) -> str:
    name = transforms.name
    return name if isinstance(transforms, Own) else f"{name} {metadata.version(name)}"


def _is_intel() -> bool:
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        return "GenuineIntel" in file.read(4096)
    return "Intel" in platform.processor()
