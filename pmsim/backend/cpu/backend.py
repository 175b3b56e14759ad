"""Spreads the CPU's kernels over one rank's threads."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..operands import Array, PairLaw, ParticleSet, Slab, Strays, Window
from . import cells, strips, tiles
from .assignment import deposit_kernel, gather_kernel, gradient_kernel
from .fields import bin_kernel, dot_kernel, drift_kernel
from .locate import Row, new_row, strays_kernel
from .workspace import CpuArrays

TILE = 32  # neighbouring lattice rows taken together, so that their cells stay in the cache
BUCKETS_A_THREAD = 16
SUMS = 64  # partial sums of a spectrum: a fixed number, so that threads change no bit


class CpuBackend(CpuArrays):
    def drift(self, psi: Array, pi: Array, interval: float, damping: float) -> bool:
        drift = drift_kernel(self.real)
        psi = psi.reshape(-1)
        pi = pi.reshape(-1)
        numbers = self.real.type(interval), self.real.type(damping)
        return all(self.for_parts(lambda part: drift(psi[part], pi[part], *numbers), len(psi)))

    def dot(self, first: Array, second: Array) -> float:
        kernel = dot_kernel(self.real)
        first = first.reshape(-1)
        second = second.reshape(-1)
        return sum(self.for_parts(lambda part: kernel(first[part], second[part]), len(first)))

    def deposit(self, particles: ParticleSet, window: Window, mesh: Array, slab: Slab) -> None:
        """Deposit in bands of the mesh in y.

        Each thread takes the lattice rows that reach its band.

        So threads cannot race, and each cell sums in the same order for any number of them.
        """
        kernel = deposit_kernel(*self._variant(particles, window))
        margin = window.widths[1]
        rows = _tiled_rows(particles.rows, particles.placement.side)
        if self.threads > 1:
            lowest, highest = self._y_extents(particles)[:, rows]

        def deposit_band(band: slice) -> None:
            low = band.start if band.start > 0 else -margin  # the end bands take the ghost cells
            high = band.stop if band.stop < slab.size else slab.size + margin
            mine = rows
            if self.threads > 1:
                past_band = (highest - (low - margin)) % slab.size
                mine = rows[past_band <= (highest - lowest) + (high - low) + 2 * margin]
            source = *_source(particles), mine, mesh, slab, self._row(particles)
            kernel(*source, particles.weights, low, high)

        self.for_parts(deposit_band, slab.size)

    def _y_extents(self, particles: ParticleSet) -> np.ndarray:
        """The lowest and highest y of each lattice row, unwrapped: shape (2, rows)."""
        side, _, spacing, scale, origin = particles.placement
        extents = np.empty((2, particles.rows))

        def measure(part: slice) -> None:
            y = particles.offsets[1][part.start * side : part.stop * side]
            starts = np.arange(0, len(y), side)
            extents[:, part] = np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)

        self.for_parts(measure, particles.rows)
        return origin[1] + spacing * (np.arange(particles.rows) % side) + scale * extents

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
        kernel = gather_kernel(window, reach, particles.offsets[0].dtype, self.real)
        self._gather(kernel, particles, mesh, slab, self.real.type(factor), tuple(out))

    def gather_gradient(
        self,
        particles: ParticleSet,
        window: Window,
        mesh: Array,
        slab: Slab,
        factor: float,
        out: Sequence[Array],
    ) -> None:
        kernel = gradient_kernel(*self._variant(particles, window))
        self._gather(
            kernel, particles, mesh, slab, particles.weights, self.real.type(factor), tuple(out)
        )

    def _gather(
        self, kernel: Any, particles: ParticleSet, mesh: Array, slab: Slab, *rest: Any
    ) -> None:
        rows = _tiled_rows(particles.rows, particles.placement.side)
        self.for_parts(
            lambda part: kernel(
                *_source(particles), rows[part], mesh, slab, self._row(particles), *rest
            ),
            len(rows),
        )

    def _variant(self, particles: ParticleSet, window: Window) -> tuple[Any, ...]:
        return window, particles.weights is not None, particles.offsets[0].dtype, self.real

    def _row(self, particles: ParticleSet) -> Row:
        return new_row(particles.placement, particles.offsets[0].dtype, self.real)

    def pack_strays(self, particles: ParticleSet, rows: slice, slab: Slab, owners: Array) -> Strays:
        kernel = strays_kernel(particles.offsets[0].dtype, self.real)
        parts = self._parts(rows.stop - rows.start)
        cursors = np.zeros((len(parts), owners[-1] + 1), np.int64)

        def scan(room: Strays, thread: int) -> None:
            mine = rows.start + parts[thread].start, rows.start + parts[thread].stop
            source = *_source(particles), mine, slab, self._row(particles)
            kernel(*source, owners, cursors[thread], room.positions, room.index)

        self._each(partial(scan, self._no_room), range(len(parts)))
        counts = cursors.sum(axis=0)
        strays = self._room_for(counts)
        if counts.any():
            cursors[:] = (counts.cumsum() - counts) + (cursors.cumsum(axis=0) - cursors)
            self._each(partial(scan, strays), range(len(parts)))
        return strays

    def fixed_point(self, particles: ParticleSet, out: Array) -> None:
        place = particles.in_cells(1, (0, 0, 0)).placement
        kernel = cells.fixed_point_kernel(particles.offsets[0].dtype, out.dtype)

        def convert(part: slice) -> None:
            for axis, offsets in enumerate(particles.offsets):
                kernel(offsets[part], part.start, place, axis, out[axis, part])

        self.for_parts(convert, particles.count)

    def drift_fixed(self, positions: Array, velocities: Array, ticks: float) -> None:
        kernel = cells.drift_fixed_kernel(self.real)
        signed = positions.view(f"i{positions.itemsize}")
        factor = self.real.type(ticks)
        self.for_parts(lambda part: kernel(signed[part], velocities[part], factor), len(signed))

    def add_moves(self, psi: Array, before: Array, after: Array, tick: float) -> None:
        kernel = cells.add_moves_kernel(self.real)
        factor = self.real.type(tick)
        self.for_parts(lambda part: kernel(psi[part], before[part], after[part], factor), len(psi))

    def sort_by_cell(
        self, positions: Array, slots: np.ndarray, rows: int, depth: int, kinds: Array = None
    ) -> tuple[Array, Array]:
        """A stable counting sort, so the order is the same with any number of threads."""
        keys = self.borrow(positions.shape[1:], np.int32)
        lists = 1 if kinds is None else 2
        find_keys = cells.keys_kernel(positions.dtype, lists, is_deep=depth > 1)

        def find(part: slice) -> None:
            kind = None if kinds is None else kinds[part]
            find_keys(*positions[:, part], kind, slots, rows, depth, keys[part])

        self.for_parts(find, len(keys))
        count = (int(slots.max()) + 1) * rows * lists * depth
        starts = self.borrow((count + 1,), np.int32)
        starts[0] = 0
        order = self.borrow(keys.shape, np.int32)
        if self.threads == 1 or not count:
            cells.counting_sort_kernel(False)(keys, keys[:0], 0, count, 0, starts[1:], order)
        else:
            self._sort_in_buckets(keys, starts[1:], order)
        return order[: starts[-1]], starts

    def _sort_in_buckets(self, keys: Array, ends: Array, order: Array) -> None:
        """Sort on threads: each deals its particles into buckets, then sorts a few buckets."""
        shift = (len(ends) // (BUCKETS_A_THREAD * self.threads)).bit_length()
        parts = self._parts(len(keys))
        counts = np.zeros((len(parts), (len(ends) >> shift) + 1), np.int32)
        listed = self.borrow(keys.shape, np.int32)
        to_buckets = cells.buckets_kernel()
        sort = cells.counting_sort_kernel(True)

        def deal(cursors: Array, room: Array) -> None:
            self._each(
                lambda n: to_buckets(keys[parts[n]], parts[n].start, shift, cursors[n], room),
                range(len(parts)),
            )

        deal(counts, listed[:0])
        edges = np.append(0, counts.sum(axis=0).cumsum())
        deal((edges[:-1] + counts.cumsum(axis=0) - counts).astype(np.int32), listed)
        sorters = edges[:-1] * len(parts) // (edges[-1] + 1)  # so that all have as many particles

        def sort_buckets(thread: int) -> None:
            for bucket in np.flatnonzero(sorters == thread).tolist():
                first, last = edges[bucket : bucket + 2].tolist()
                high = min((bucket + 1) << shift, len(ends))
                sort(keys, listed[first:last], bucket << shift, high, first, ends, order)

        self._each(sort_buckets, range(len(parts)))

    def take(self, values: Array, index: Array, out: Array) -> None:
        kernel = cells.take_kernel(values.dtype)
        self.for_parts(lambda part: kernel(values, index[part], out[part]), len(index))

    def put(self, values: Array, index: Array, out: Array) -> None:
        kernel = cells.put_kernel(values.dtype)
        self.for_parts(lambda part: kernel(values[part], index[part], out), len(index))

    def add_at(self, totals: Array, index: Array, values: Array) -> None:
        kernel = cells.add_at_kernel(totals.dtype, index.dtype)
        self.for_parts(lambda part: kernel(totals, index[part], values[part]), len(index))

    def kick_pairs(
        self,
        positions: Array,
        velocities: Array,
        slots: np.ndarray,
        own: tuple[int, int],
        law: PairLaw,
        factor: float,
    ) -> None:
        rounds = tiles.tasks(own, len(slots))
        if not rounds:
            return
        grid = strips.Grid(*self.sort_by_cell(positions, slots, len(slots), 1), slots)
        kernel = tiles.tiles_kernel(self.real, len(law.long_range))
        numbers = tiles.coefficients(law, factor, self.real)
        size = tiles.largest_strip(grid, rounds)
        work = [tiles.new_work(size, self.real) for _ in range(self.threads)]

        def kick_part(tasks: np.ndarray, thread: slice) -> None:
            mine = tasks[thread.start :: self.threads].copy()  # dealt out, so clusters are shared
            kernel(tuple(positions), tuple(velocities), grid, mine, numbers, *work[thread.start])

        for tasks in rounds:
            self.for_parts(partial(kick_part, tasks), self.threads)

    def bin_modes(self, first: Array, second: Array, row: int, size: int, axis: int) -> np.ndarray:
        sums = np.zeros((SUMS, 5, size // 2 + 1))

        def bin_part(part: slice) -> None:
            for n in range(part.start, part.stop):
                planes = size * n // SUMS, size * (n + 1) // SUMS
                bin_kernel(self.real)(first, second, row, size, axis, *planes, sums[n])

        self.for_parts(bin_part, SUMS)
        return sums.sum(axis=0)


def _source(particles: ParticleSet) -> tuple[Any, ...]:
    return tuple(particles.offsets), particles.placement


@lru_cache(maxsize=32)
def _tiled_rows(count: int, side: int) -> np.ndarray:
    """Lattice rows, ordered so that each tile in y runs through all planes."""
    rows = np.arange(count)
    return rows[np.argsort(rows % side // TILE, kind="stable")]
