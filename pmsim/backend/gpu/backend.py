"""Drives the CUDA kernels and cuFFT. All work is queued on CuPy's current stream."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..base import Backend, ClosePairs, Link, Messages, Pieces
from ..curve import LEVELS, curve_table
from ..operands import (
    Array,
    Blocks,
    Filter,
    PairLaw,
    ParticleSet,
    Slab,
    Strays,
    Sweep,
    Window,
    negligible,
)
from .device import open_device, require_toolkit
from .kernels import Kernels, compiler_options, fixed_types
from .pairs import ListedPairs, PairKernels
from .staging import Staging

FFT_ELEMENTS = 2**31 - 1  # the most that CuPy transforms in one call
CACHED_PLANS = 8  # each holds a work area of about one batch
STAGED_BYTES = 1 << 16  # the largest upload that goes through pinned memory
BIN_COPIES = 128
DOT_THREADS = 1 << 16


class GpuBackend(Backend):
    wraps_indices = True  # so that cuFFT can take the planes as they lie

    def __init__(self, precision: str, threads: int, node_rank: int, cuda_aware_mpi: bool) -> None:
        super().__init__("gpu", precision, threads)
        self.xp, self._fft, self._number, self.description, self.device_id = open_device(node_rank)
        self._kernels = Kernels(self.xp)
        self._pairs = PairKernels(self, self._kernels)
        self._staging = None if cuda_aware_mpi else Staging(self.xp)
        self._tables: dict[bytes, Array] = {}
        self.xp.fft.config.get_plan_cache().set_size(CACHED_PLANS)
        require_toolkit(self._try_out)

    def _try_out(self) -> None:
        ones = self.xp.zeros((2, 2, 2), self.complex)
        self.copy(ones, self.borrow(ones.shape, self.complex))
        self.fft(ones, 0)

    @property
    def fft_library(self) -> str:
        return "cuFFT"

    def free_device_memory(self) -> int:
        return self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()

    def borrow(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        """CuPy's own pool lends the memory."""
        return self.xp.empty(tuple(shape), dtype)

    def release(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()

    def from_host(self, array: ArrayLike, dtype: DTypeLike) -> Array:
        """Copy an array to the device.

        `asarray` would stage it in CuPy's pinned pool, which rounds up and keeps its blocks.
        """
        values = np.ascontiguousarray(array, dtype=dtype)
        if values.nbytes <= STAGED_BYTES:
            return self.xp.asarray(values)
        result = self.borrow(values.shape, dtype)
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
        for piece in meanwhile:
            piece()
        if self._staging:
            self._staging.swap(link, sends, receives)
        else:
            self.synchronise()  # MPI knows nothing of streams
            super().swap(link, sends, receives)

    def for_parts(self, work: Callable[[slice], Any], count: int) -> list[Any]:
        return [work(slice(0, count))]

    def _stream(self, name: str, count: int, *arguments: Any) -> None:
        """Launch a kernel of fields.cu."""
        options = compiler_options(real=self.real)
        self._kernels.launch("fields", options, name, count, count, *arguments)

    def copy(self, source: Array, target: Array) -> None:
        real = self.real.itemsize
        pair = source.itemsize // real
        sides = []
        for array in (source, target):
            # A view of one element has the array's address, and can be seen as real.
            start = array[:1, :1, :1].reshape(-1).view(self.real)
            sides += [start, array.strides[0] // real, array.strides[1] // real]
        if source.size:
            self._stream(
                "copy_block", source.size * pair, source.shape[1], source.shape[2] * pair, *sides
            )

    def fft(self, modes: Array, axis: int, inverse: bool = False) -> None:
        """Transform in batches, which CuPy copies so that a batched 1-D plan can take them."""
        transform = partial(self._fft.ifftn, norm="forward") if inverse else self._fft.fftn
        for part in self._batches(modes, 1 - axis):
            lines = modes[part] if axis else modes[:, part]
            lines[...] = transform(lines, axes=(axis,))

    def convolve(self, source: Array, axis: int, results: Sequence[tuple[Filter, Array]]) -> None:
        """The last result's own memory holds the modes meanwhile."""
        modes = results[-1][1]
        if modes is not source:
            self.copy(source, modes)
        self.fft(modes, axis)
        for filter, target in results:
            self.multiply(modes, filter)
            if target is not modes:
                self.copy(modes, target)
            self.fft(target, axis, inverse=True)

    def to_modes(self, real: Array, modes: Array, axes: tuple[int, ...]) -> None:
        """A mesh's modes begin before its cells, so they overwrite only spent planes."""
        for planes in self._batches(modes, 0):
            # cuFFT needs reals that are aligned like complex numbers.
            batch = real[planes].copy() if real.shape[2] % 2 else real[planes]
            modes[planes] = self._fft.rfftn(batch, axes=axes)

    def from_modes(
        self, modes: Array, real: Array, axes: tuple[int, ...], filter: Filter | None = None
    ) -> None:
        how = {"s": [real.shape[axis] for axis in axes], "axes": axes, "norm": "forward"}
        in_place = filter is None and self.xp.may_share_memory(modes, real)
        for planes in reversed(list(self._batches(modes, 0))):
            batch = modes[planes] if in_place else modes[planes].copy()
            if filter:
                self.multiply(batch, filter)
            real[planes] = self._fft.irfftn(batch, overwrite_x=True, **how)

    def _batches(self, modes: Array, axis: int) -> Iterator[slice]:
        """Slices along an axis, each small enough for cuFFT and its out-of-place result."""
        if modes.size:
            count = modes.shape[axis]
            limit = min(self.block_bytes // modes.itemsize, FFT_ELEMENTS // 2)
            step = max(limit // (modes.size // count), 1)
            yield from (slice(start, start + step) for start in range(0, count, step))

    def multiply(self, modes: Array, filter: Filter) -> None:
        name, squares = ("green", filter.squares) if filter.squares else ("multiply", ())
        self._stream(name, modes.size, *modes.shape[1:], modes, *filter.factors, *squares)

    def carries(self, modes: Array, halo: Array, sweep: Sweep, out: Array) -> None:
        cutoff = float(np.log(negligible(self.real)))
        self._along_x("carries", modes, halo, sweep, cutoff, out.view(self.real))

    def sweep(self, modes: Array, halo: Array, arriving: Array, sweep: Sweep) -> None:
        rest = sweep.factors, len(sweep.factors), float(sweep.scale), arriving.view(self.real)
        self._along_x("sweep", modes, halo, sweep, *rest)

    def _along_x(self, name: str, modes: Array, halo: Array, sweep: Sweep, *rest: Any) -> None:
        """Launch a kernel of sweep.cu, for each real number of a plane."""
        planes, size, depth = modes.shape
        count = 2 * size * depth
        arrays = modes.view(self.real), halo.view(self.real), sweep.squares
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

    def _particles(
        self,
        name: str,
        particles: ParticleSet,
        rows: slice,
        slab: Slab,
        variant: Sequence[int],
        *rest: Any,
    ) -> None:
        """Launch a kernel of particles.cu. `variant` is the width, degree, reach and axis."""
        shape = dict(zip(("width", "degree", "reach", "axis"), variant, strict=True))
        options = compiler_options(real=self.real, source=particles.offsets[0].dtype, **shape)
        side, first, spacing, scale, origin = particles.placement
        begin, end = (min(row * side, particles.count) for row in (rows.start, rows.stop))
        place = side, first, float(spacing), float(scale), *origin
        arguments = *particles.offsets, begin, end, *place, *slab, *rest
        self._kernels.launch("particles", options, name, end - begin, *arguments)

    def _uploaded(self, *tables: np.ndarray) -> list[Array]:
        for table in tables:
            if table.tobytes() not in self._tables:
                self._tables[table.tobytes()] = self.from_host(table, self.real)
        return [self._tables[table.tobytes()] for table in tables]

    def _weighted(
        self,
        name: str,
        particles: ParticleSet,
        window: Window,
        tables: list[Any],
        mesh: Array,
        slab: Slab,
        *rest: Any,
    ) -> None:
        variant = window.width, window.degree, max(window.reaches), int(np.argmax(window.reaches))
        masses = (0, mesh) if particles.weights is None else (1, particles.weights)
        arguments = *self._uploaded(*tables), *masses, mesh, *rest
        self._particles(name, particles, slice(0, particles.rows), slab, variant, *arguments)

    def deposit(self, particles: ParticleSet, window: Window, mesh: Array, slab: Slab) -> None:
        self._weighted("deposit", particles, window, window.tables, mesh, slab)

    def gather_gradient(
        self,
        particles: ParticleSet,
        window: Window,
        mesh: Array,
        slab: Slab,
        factor: float,
        out: Sequence[Array],
    ) -> None:
        tables = window.tables + window.derivatives
        scale = self.real.type(factor)
        self._weighted("gather_gradient", particles, window, tables, mesh, slab, scale, *out)

    def gather(
        self,
        particles: ParticleSet,
        window: Window,
        mesh: Array,
        slab: Slab,
        reach: int,
        factor: float,
        out: Sequence[Array],
    ) -> None:
        rows = slice(0, particles.rows)
        variant = (window.width, window.degree, reach, 0)
        tables = self._uploaded(window.table, window.difference_table(reach))
        results = [out[axis if reach else 0] for axis in range(3)]
        arguments = *tables, mesh, self.real.type(factor), *results
        self._particles("gather", particles, rows, slab, variant, *arguments)

    def pack_strays(self, particles: ParticleSet, rows: slice, slab: Slab, owners: Array) -> Strays:
        def scan(starts: np.ndarray, room: Strays) -> Array:
            cursors = self.from_host(starts, np.uint64)
            arguments = owners, cursors, len(room.index), room.positions, room.index
            self._particles("strays", particles, rows, slab, (1, 0, 0, 0), *arguments)
            return cursors

        none = np.zeros(int(owners[-1]) + 1)
        counts = scan(none, self._no_room).get().astype(np.int64)
        strays = self._room_for(counts)
        if counts.any():
            scan(counts.cumsum() - counts, strays)
        return strays

    def _cells(
        self, name: str, count: int, fixed: np.dtype, *arguments: Any, source: Any = None
    ) -> None:
        """Launch a kernel of cells.cu, for so many particles."""
        options = compiler_options(source=source or self.real, **fixed_types(fixed.itemsize))
        self._kernels.launch("cells", options, name, count, count, *arguments)

    def fixed_point(self, particles: ParticleSet, out: Array) -> None:
        self._convert(particles, out, tick=0.0)

    def move_to(self, particles: ParticleSet, positions: Array) -> None:
        tick = 256.0**-positions.itemsize * particles.period / particles.placement.scale
        self._convert(particles, positions, float(tick))

    def _convert(self, particles: ParticleSet, positions: Array, tick: float) -> None:
        side, first, spacing, scale, origin = particles.in_cells(1, (0, 0, 0)).placement
        for axis, offsets in enumerate(particles.offsets):
            place = side, first, float(spacing), float(scale), origin[axis]
            arguments = offsets, axis, *place, tick, positions[axis]
            self._cells(
                "fixed_point", particles.count, positions.dtype, *arguments, source=offsets.dtype
            )

    def sort_by_cell(
        self, positions: Array, slots: np.ndarray, rows: int, depth: int
    ) -> tuple[Array, Array]:
        cells = self._find_cells(positions, slots, rows, depth)
        return self._sort(positions, slots, cells, (int(slots.max()) + 1) * rows * depth)

    def _find_cells(self, positions: Array, slots: np.ndarray, rows: int, depth: int) -> Array:
        cells = self.borrow(positions.shape[1:], np.int32)
        grid = self.from_host(slots, np.int32), len(slots), rows, depth
        self._cells("find_cells", len(cells), positions.dtype, *positions, *grid, cells)
        return cells

    def _sort(
        self, positions: Array, slots: np.ndarray, cells: Array, count: int
    ) -> tuple[Array, Array]:
        """Order the particles by their cells, of which there are `count`."""
        sort = partial(self._cells, "counting_sort", len(cells), positions.dtype, cells)
        counts = self.xp.zeros(count + 2, np.int32)
        sort(counts[2:], 0, counts)
        starts = self.xp.cumsum(counts, dtype=np.int32)  # placing moves each on to the next
        # Reading the total back makes the host wait, and is needless if no layer is left out.
        order = self.borrow((len(cells) if slots.min() >= 0 else int(starts[-1]),), np.int32)
        sort(starts[1:], 1, order)
        return order, starts[:-1]

    def seats_along_curve(
        self, positions: Array, slots: np.ndarray, cubes: int
    ) -> tuple[Array, int]:
        """Sort by stretches of the curve that hold a few particles, and then within each."""
        cells = self._find_cells(positions, slots, cubes, cubes)
        count = (int(slots.max()) + 1) * cubes**2
        bits = min(max((len(cells) // max(count, 1)).bit_length() - 1, 0), 3 * LEVELS)
        places = self.borrow(cells.shape, np.int32)
        curve = cubes, self.from_host(curve_table(), np.uint16), bits
        self._cells("find_places", len(cells), positions.dtype, *positions, *curve, cells, places)
        order, starts = self._sort(positions, slots, cells, count << bits)
        seats = self.borrow(cells.shape, np.int32)
        seats.fill(-1)
        sorted_so_far = order, starts, cells, places
        self._cells("number_seats", len(order), positions.dtype, *sorted_so_far, seats)
        return seats, len(order)

    def take(self, values: Array, index: Array, out: Array) -> None:
        out[...] = values[index]

    def put(self, values: Array, index: Array, out: Array) -> None:
        out[index] = values

    def add_at(self, totals: Array, index: Array, values: Array) -> None:
        totals[index] += values

    def seat(self, vectors: Array, seats: Array, blocks: Array) -> None:
        self._move_seats(vectors, seats, blocks, is_seating=True)

    def unseat(self, blocks: Array, seats: Array, vectors: Array) -> None:
        self._move_seats(vectors, seats, blocks, is_seating=False)

    def _move_seats(self, vectors: Array, seats: Array, blocks: Array, is_seating: bool) -> None:
        *rows, bits = (array.view(f"u{array.itemsize}") for array in (*vectors, blocks))
        self._pairs.launch("move_seats", len(seats), *rows, seats, int(is_seating), bits)

    def drift_blocks(self, blocks: Blocks, ticks: float) -> None:
        self._pairs.drift(blocks, blocks.taken, 0, ticks)

    def spans_in_x(self, blocks: Blocks, origin: int, ahead: float) -> tuple[Array, Array]:
        centres, widths = self._pairs.boxes(blocks, ahead, room=len(blocks.taken))
        middles = (centres[:, 0] - np.uint32(origin)).view(np.int32).astype(np.float32)
        return middles - widths[:, 0], middles + widths[:, 0]

    def kick_pairs(self, blocks: Blocks, law: PairLaw, factor: float) -> None:
        search = self._pairs.search(blocks, law.reach, ahead=0.0)
        self._pairs.kick("kick_found", (*blocks[:3], *search), blocks, law, factor)

    def close_pairs(self, blocks: Blocks, radius: float, ahead: float, room: float) -> ClosePairs:
        return ListedPairs(self._pairs, blocks, radius, ahead, room)
