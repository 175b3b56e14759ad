"""The CPU's work arrays, threads and transforms."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..base import Backend
from ..batches import CACHE_BYTES
from ..operands import Array, Filter, Sweep
from .fields import multiply_kernel
from .memory import Recycler, aligned
from .sweep import Planes, boundary_terms_kernel, new_rows, sweep_kernel
from .transforms import describe, transforms_from

OVERHANG = 32  # bytes: kernels may read one SIMD vector past the end of a work array


class CpuArrays(Backend):
    """The half of the back end that knows nothing of particles."""

    xp = np
    wraps_indices = False

    def __init__(self, precision: str, threads: int = 1, fft_library: str = "ducc0") -> None:
        super().__init__("cpu", precision, threads)
        self.description = "CPU"
        self._transforms = transforms_from(fft_library)
        self._pool = ThreadPoolExecutor(max(threads - 1, 1))
        self._memory = Recycler()

    @property
    def fft_library(self) -> str:
        return describe(self._transforms)

    def borrow(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize  # an int32 would overflow
        return self._memory.borrow(size + OVERHANG)[:size].view(dtype).reshape(shape)

    def sharing(self, least_bytes: int = 0) -> AbstractContextManager[None]:
        return self._memory.sharing(least_bytes)

    def release(self) -> None:
        self._memory.release()

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def for_parts(self, work: Callable[[slice], Any], count: int) -> list[Any]:
        return self._each(work, self._parts(count))

    def for_tasks(self, work: Callable[[int, int], None], count: int) -> None:
        """Call work(task, thread) for tasks of uneven cost. A free thread takes the next."""
        tasks = iter(range(count))

        def take_turns(thread: int) -> None:
            for task in tasks:
                work(task, thread)

        self._each(take_turns, range(max(min(self.threads, count), 1)))

    def _parts(self, count: int) -> list[slice]:
        parts = max(min(self.threads, count), 1)
        return [slice(*ends) for ends in pairwise(count * n // parts for n in range(parts + 1))]

    def _each(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        others = [self._pool.submit(work, item) for item in items[1:]]
        return [work(items[0]), *(other.result() for other in others)]

    def copy(self, source: Array, target: Array) -> None:
        self.for_parts(lambda part: np.copyto(target[part], source[part]), len(source))

    def fft(self, modes: Array, axis: int, inverse: bool = False) -> None:
        def transform(part: slice) -> None:
            lines = modes[:, part] if axis == 0 else modes[part]
            self._transforms.along(lines, lines, axis, inverse)

        if modes.size:
            self.for_parts(transform, modes.shape[1 if axis == 0 else 0])

    def convolve(self, source: Array, axis: int, results: Sequence[tuple[Filter, Array]]) -> None:
        """Filter along one axis.

        Each thread takes its lines through all stages, while they are in its cache.
        """
        across = 1 - axis
        along = self._transforms.along
        last = results[-1][1]

        def convolve_part(part: slice) -> None:
            for lines, buffer in _cached_batches(source, part, across):
                where = (slice(None),) * across + (lines,)
                # The modes lie in the last result meanwhile, unless that is a mesh with ghosts.
                whole, span, skip = (
                    (last, where, 0) if last.flags.c_contiguous else (buffer, (), lines.start)
                )
                along(source[where], whole[span], axis, False)
                for filter, target in results:
                    self._multiply(whole, filter.skipping(skip, across), *span)
                    along(whole[span], target[where], axis, True)

        if source.size:
            self.for_parts(convolve_part, source.shape[across])

    def to_modes(self, real: Array, modes: Array, axes: tuple[int, ...]) -> None:
        def transform(part: slice) -> None:
            for planes, _ in _cached_batches(modes, part):
                self._transforms.to_modes(real[planes], modes[planes], axes)

        if modes.size:
            self.for_parts(transform, len(real))

    def from_modes(
        self, modes: Array, real: Array, axes: tuple[int, ...], filter: Filter | None = None
    ) -> None:
        in_place = filter is None and np.may_share_memory(modes, real)

        def transform(part: slice) -> None:
            for planes, buffer in _cached_batches(modes, part):
                if not in_place:
                    buffer[...] = modes[planes]
                if filter:
                    self._multiply(buffer, filter)
                self._transforms.from_modes(
                    modes[planes] if in_place else buffer, real[planes], axes
                )

        self.for_parts(transform, len(real))

    def multiply(self, modes: Array, filter: Filter) -> None:
        self.for_parts(lambda part: self._multiply(modes, filter, part), len(modes))

    def boundary_terms(self, modes: Array, ghosts: Array, sweep: Sweep, out: Array) -> None:
        self._by_rows(boundary_terms_kernel(self.real), modes, ghosts, sweep, terms=out)

    def sweep(self, modes: Array, ghosts: Array, arriving: Array, sweep: Sweep) -> None:
        self._by_rows(sweep_kernel(self.real), modes, ghosts, sweep, terms=arriving)

    def _by_rows(
        self, kernel: Any, modes: Array, ghosts: Array, sweep: Sweep, terms: Array
    ) -> None:
        inputs = Planes.of(modes), Planes.of(ghosts), sweep

        def work(rows: slice) -> None:
            kernel(*inputs, rows.start, rows.stop, new_rows(modes), Planes.of(terms))

        self.for_parts(work, modes.shape[1])

    def _multiply(
        self, modes: Array, filter: Filter, planes: slice = slice(None), rows: slice = slice(None)
    ) -> None:
        spans = planes.indices(len(modes))[:2], rows.indices(modes.shape[1])[:2]
        multiply_kernel(filter.squares is not None, self.real)(modes, *filter, *spans)


def _cached_batches(modes: Array, part: slice, axis: int = 0) -> Iterator[tuple[slice, Array]]:
    """Batches along axis 0 or 1 that fit the cache, each with a contiguous buffer of its shape."""
    shape = list(modes.shape)
    layer = modes.shape[1 - axis] * modes.shape[2]
    step = max(min(CACHE_BYTES // (modes.itemsize * layer), part.stop - part.start), 1)
    buffer = aligned(step * layer * modes.itemsize).view(modes.dtype)
    for start in range(part.start, part.stop, step):
        count = min(step, part.stop - start)
        shape[axis] = count
        yield slice(start, start + count), buffer[: count * layer].reshape(shape)
