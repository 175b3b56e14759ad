"""The GPU's work arrays, messages and transforms. All work is queued on CuPy's current stream."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..base import Backend, Link, Messages, Pieces
from ..operands import Array, Filter, Sweep, negligible
from .device import open_device, require_toolkit
from .kernels import Kernels, compiler_options
from .memory import Pools
from .staging import Staging

FFT_ELEMENTS = 2**30 - 1  # complex numbers in one call, as cuFFT counts their parts in 32 bits
STAGED_BYTES = 1 << 16  # the largest upload that goes through pinned memory
BIN_COPIES = 128
DOT_THREADS = 1 << 16


@cache
def pools_of(cupy: Any) -> Pools:
    """All back ends of a process share their pools, as they share CuPy's."""
    return Pools(cupy)


class GpuArrays(Backend):
    """The half of the back end that knows nothing of particles."""

    wraps_indices = True  # so that cuFFT can take the planes as they lie

    def __init__(self, precision: str, threads: int, node_rank: int, cuda_aware_mpi: bool) -> None:
        from .cufft import Cufft

        super().__init__("gpu", precision, threads)
        self.xp, self._number, self.description, self.device_id = open_device(node_rank)
        self._kernels = Kernels(self.xp)
        self._memory = pools_of(self.xp)
        self._cufft = Cufft(self.xp, self._memory.borrow)
        self._staging = None if cuda_aware_mpi else Staging(self.xp)
        require_toolkit(self._try_out)

    def _try_out(self) -> None:
        self.fft(self.xp.zeros((2, 2, 2), self.complex), axis=1)

    @property
    def fft_library(self) -> str:
        return "cuFFT"

    def free_device_memory(self) -> int:
        return self.xp.cuda.runtime.memGetInfo()[0] + self._memory.idle_bytes

    def borrow(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        return self._memory.borrow(shape, dtype)

    def sharing(self, least_bytes: int = 0) -> AbstractContextManager[None]:
        """The pool cuts any idle block, so it only has to hold one that is large enough."""
        self._memory.borrow((least_bytes,), np.uint8)
        return nullcontext()

    def release(self) -> None:
        self._memory.release()

    def from_host(self, array: ArrayLike, dtype: DTypeLike) -> Array:
        """Copy an array to the device.

        `asarray` would stage it in CuPy's pinned pool, which rounds up and keeps its blocks.
        """
        values = np.ascontiguousarray(array, dtype=dtype)
        if values.nbytes <= STAGED_BYTES:
            return self.xp.asarray(values)
        result = self.xp.empty(values.shape, dtype)
        result.set(values)
        self.synchronise()
        return result

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def synchronise(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def time_stamp(self) -> Any:
        event = self.xp.cuda.Event()
        event.record()
        return event

    def seconds_between(self, start: Any, end: Any) -> float:
        if not end.done:
            end.synchronize()
        return self.xp.cuda.get_elapsed_time(start, end) / 1000

    def make_current(self) -> None:
        """Make this rank's GPU the current one.

        Each thread of the host has its own current GPU, which at first is number 0.
        """
        self.xp.cuda.Device(self._number).use()

    def swap(self, link: Link, sends: Messages, receives: Messages, meanwhile: Pieces = ()) -> None:
        if self._staging:
            self._staging.swap(link, sends, receives, meanwhile)
        else:
            self.synchronise()  # MPI knows nothing of streams
            super().swap(link, sends, receives, meanwhile)

    def for_parts(self, work: Callable[[slice], Any], count: int) -> list[Any]:
        return [work(slice(0, count))]

    def _stream(self, name: str, count: int, *arguments: Any, item: str = "Complex") -> None:
        """Launch a kernel of fields.cu."""
        options = compiler_options(real=self.real, item=item)
        self._kernels.launch("fields", options, name, count, count, *arguments)

    def copy(self, source: Array, target: Array) -> None:
        sides = []
        for array in (source, target):
            start = array[:1, :1, :1]  # a contiguous view, with the array's address
            sides += [start, *(stride // array.itemsize for stride in array.strides[:2])]
        item = "Complex" if source.dtype == self.complex else "REAL"
        self._stream("copy_block", source.size, *source.shape[1:], *sides, item=item)

    def fft(self, modes: Array, axis: int, inverse: bool = False) -> None:
        for _, lines, (place,) in self._lines_along(axis, modes, [modes]):
            self._cufft.transform(lines, lines, (0,), inverse)
            self.copy(lines, place)

    def convolve(self, source: Array, axis: int, results: Sequence[tuple[Filter, Array]]) -> None:
        filters = [filter.with_axes_swapped() if axis else filter for filter, _ in results]
        for start, lines, places in self._lines_along(axis, source, [to for _, to in results]):
            self._cufft.transform(lines, lines, (0,), inverse=False)
            for filter, place in zip(filters, places, strict=True):
                self.multiply(lines, filter.skipping(start))
                result = lines if place is places[-1] else self._copy_of(lines)
                self._cufft.transform(result, result, (0,), inverse=True)
                self.copy(result, place)

    def _lines_along(
        self, axis: int, source: Array, targets: list[Array]
    ) -> Iterator[tuple[int, Array, list[Array]]]:
        """Copy the source in batches, with `axis` first, as cuFFT can step only along that.

        Yields the start of each batch along the other axis, its copy, and its place in each target.
        """
        source, *targets = (array.swapaxes(0, axis) for array in (source, *targets))
        for rows in self._batches(source, 1):
            places = [target[:, rows] for target in targets]
            yield rows.start, self._copy_of(source[:, rows]), places

    def _copy_of(self, modes: Array) -> Array:
        copy = self.borrow(modes.shape, modes.dtype)
        self.copy(modes, copy)
        return copy

    def to_modes(self, real: Array, modes: Array, axes: tuple[int, ...]) -> None:
        for planes in self._batches(modes, 0):
            cells = self._aligned(real[planes], modes[planes])
            if cells.data.ptr != real[planes].data.ptr:
                self.copy(real[planes], cells)
            self._cufft.transform(cells, modes[planes], axes, inverse=False)

    def from_modes(
        self, modes: Array, real: Array, axes: tuple[int, ...], filter: Filter | None = None
    ) -> None:
        in_place = filter is None and modes.data.ptr == real.data.ptr
        for planes in self._batches(modes, 0):
            batch = modes[planes] if in_place else self._copy_of(modes[planes])
            if filter:
                self.multiply(batch, filter)
            cells = self._aligned(real[planes], batch)
            self._cufft.transform(batch, cells, axes, inverse=True)
            if cells.data.ptr != real[planes].data.ptr:
                self.copy(cells, real[planes])

    def _aligned(self, real: Array, modes: Array) -> Array:
        """The cells if cuFFT can take them, and otherwise room for them in their modes' memory."""
        if (real.data.ptr | real.strides[1]) % modes.itemsize:
            return modes.view(self.real)[:, :, : real.shape[2]]
        return real

    def _batches(self, modes: Array, axis: int) -> Iterator[slice]:
        """Slices along an axis, each small enough for cuFFT and its work area."""
        if modes.size:
            count = modes.shape[axis]
            limit = min(self.block_bytes // modes.itemsize, FFT_ELEMENTS)
            step = max(limit // (modes.size // count), 1)
            yield from (slice(start, start + step) for start in range(0, count, step))

    def multiply(self, modes: Array, filter: Filter) -> None:
        name, squares = ("green", filter.squares) if filter.squares else ("multiply", ())
        self._stream(name, modes.size, *modes.shape[1:], modes, *filter.factors, *squares)

    def boundary_terms(self, modes: Array, ghosts: Array, sweep: Sweep, out: Array) -> None:
        cutoff = float(np.log(negligible(self.real)))
        self._along_x("boundary_terms", modes, ghosts, sweep, cutoff, out.view(self.real))

    def sweep(self, modes: Array, ghosts: Array, arriving: Array, sweep: Sweep) -> None:
        rest = sweep.factors, len(sweep.factors), float(sweep.scale), arriving.view(self.real)
        self._along_x("sweep", modes, ghosts, sweep, *rest)

    def _along_x(self, name: str, modes: Array, ghosts: Array, sweep: Sweep, *rest: Any) -> None:
        """Launch a kernel of sweep.cu, for each real number of a plane."""
        planes, size, depth = modes.shape
        count = 2 * size * depth
        arrays = modes.view(self.real), ghosts.view(self.real), sweep.squares
        arguments = count, 2 * depth, planes, *arrays, *map(self.real.type, sweep.taps), *rest
        self._kernels.launch("sweep", compiler_options(real=self.real), name, count, *arguments)

    def drift(self, psi: Array, pi: Array, interval: float, damping: float) -> bool:
        broken = self.xp.zeros(1, np.int32)
        real = self.real.type
        self._stream("drift", psi.size, psi, pi, real(interval), real(damping), broken)
        return not broken.get()[0]

    def add_second_differences(
        self, values: Array, beside: tuple[Array, Array], strengths: Sequence[float], out: Array
    ) -> None:
        arguments = *values.shape[1:], values, *beside, *map(self.real.type, strengths), out
        self._stream("add_second_differences", values.size, *arguments)

    def dot(self, first: Array, second: Array) -> float:
        sums = self.borrow((min(first.size, DOT_THREADS),), np.float64)
        self._stream("dot", sums.size, first.size, first, second, sums)
        return float(sums.sum())

    def bin_modes(self, first: Array, second: Array, row: int, size: int, axis: int) -> np.ndarray:
        sums = self.xp.zeros((BIN_COPIES, 5, size // 2 + 1), np.float64)
        arguments = *first.shape[1:], first, second, row, size, axis, BIN_COPIES, sums
        self._stream("bin_modes", first.size, *arguments)
        return sums.sum(axis=0).get()
