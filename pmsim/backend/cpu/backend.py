"""The CPU back end, which divides the work of each kernel among one rank's threads."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..base import ClosePairs, ShiftsFor
from ..curve import curve_table
from ..operands import (
    Array,
    CellList,
    Clusters,
    Exports,
    Linking,
    Members,
    PairLaw,
    ParticleSet,
    Paths,
    Slab,
    Span,
    Structure,
    Window,
)
from . import boxes, cells
from .assignment import deposit_kernel, gather_kernel, gradient_kernel
from .clusters import pack_kernel
from .crossings import find_crossings
from .fields import bin_kernel, dot_kernel, drift_kernel, second_differences_kernel
from .friends import link
from .locate import Row, exports_kernel, new_row
from .neighbours import with_neighbours
from .pair_lists import ClusterPairFinder, ListedPairs, drift_some, flat, kick_by
from .spheres import within_kernel
from .structure import measure_structure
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

    def add_second_differences(
        self, values: Array, beside: tuple[Array, Array], strengths: Sequence[float], out: Array
    ) -> None:
        kernel = second_differences_kernel(self.real)
        given = values, *beside, tuple(map(self.real.type, strengths)), out
        self.for_parts(lambda planes: kernel(*given, planes.start, planes.stop), len(values))

    def dot(self, first: Array, second: Array) -> float:
        kernel = dot_kernel(self.real)
        first = first.reshape(-1)
        second = second.reshape(-1)
        return sum(self.for_parts(lambda part: kernel(first[part], second[part]), len(first)))

    def deposit(self, particles: ParticleSet, window: Window, mesh: Array, slab: Slab) -> None:
        """Assign mass to the mesh, with one thread for each stripe of the mesh in y.

        Abacus's analysis tools also divide a deposit into stripes. Each thread takes the lattice
        rows that touch its stripe, and writes only inside it. So threads cannot race, and each cell
        sums in the same order for any number of threads.
        """
        kernel = deposit_kernel(*self._variant(particles, window))
        margin = window.widths[1]
        rows = _tiled_rows(particles.rows, particles.placement.side)
        if self.threads > 1:
            lowest, highest = self._y_extents(particles)[:, rows]

        def deposit_stripe(stripe: slice) -> None:
            # The stripes at the ends also take the ghost cells.
            low = stripe.start if stripe.start > 0 else -margin
            high = stripe.stop if stripe.stop < slab.size else slab.size + margin
            mine = rows
            if self.threads > 1:
                past_stripe = (highest - (low - margin)) % slab.size
                mine = rows[past_stripe <= (highest - lowest) + (high - low) + 2 * margin]
            source = *_source(particles), mine, mesh, slab, self._row(particles)
            kernel(*source, particles.weights, low, high)

        self.for_parts(deposit_stripe, slab.size)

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

    def pack_exports(
        self, particles: ParticleSet, rows: slice, slab: Slab, owners: Array
    ) -> Exports:
        kernel = exports_kernel(particles.offsets[0].dtype, self.real)
        parts = self._parts(rows.stop - rows.start)
        cursors = np.zeros((len(parts), owners[-1] + 1), np.int64)

        def scan(room: Exports, thread: int) -> None:
            mine = rows.start + parts[thread].start, rows.start + parts[thread].stop
            source = *_source(particles), mine, slab, self._row(particles)
            kernel(*source, owners, cursors[thread], room.positions, room.index)

        self._each(partial(scan, self._no_room), range(len(parts)))
        counts = cursors.sum(axis=0)
        exports = self._room_for(counts)
        if counts.any():
            cursors[:] = (counts.cumsum() - counts) + (cursors.cumsum(axis=0) - cursors)
            self._each(partial(scan, exports), range(len(parts)))
        return exports

    def fixed_point(self, particles: ParticleSet, out: Array) -> None:
        self._convert(particles, out, is_reversed=False)

    def move_to(self, particles: ParticleSet, positions: Array) -> None:
        self._convert(particles, positions, is_reversed=True)

    def _convert(self, particles: ParticleSet, positions: Array, is_reversed: bool) -> None:
        place = particles.in_cells(1, (0, 0, 0)).placement
        kernel = cells.fixed_point_kernel(particles.offsets[0].dtype, positions.dtype, is_reversed)

        def convert(rows: slice) -> None:
            part = slice(rows.start * place.side, rows.stop * place.side)
            for axis, offsets in enumerate(particles.offsets):
                kernel(offsets[part], rows.start, place, axis, positions[axis, part])

        self.for_parts(convert, particles.rows)

    def sort_by_cell(
        self, positions: Array, slots: np.ndarray, rows: int, depth: int
    ) -> tuple[Array, Array]:
        keys = self.borrow(positions.shape[1:], np.int32)
        find_keys = cells.keys_kernel(positions.dtype)

        def find(part: slice) -> None:
            find_keys(*positions[:, part], slots, rows, depth, keys[part])

        self.for_parts(find, len(keys))
        return self.sort_by_key(keys, (int(slots.max()) + 1) * rows * depth)

    def sort_by_key(self, keys: Array, count: int) -> tuple[Array, Array]:
        """A stable counting sort, so the order is the same with any number of threads."""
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

    def slots_along_curve(
        self, positions: Array, layer_slots: np.ndarray, cubes: int
    ) -> tuple[Array, int]:
        """Each cube is sorted by itself, while its keys are in the cache."""
        order, starts = self.sort_by_cell(positions, layer_slots, cubes, cubes)
        slots = np.empty(positions.shape[1], np.int32)
        find = cells.curve_kernel(positions.dtype)
        table = curve_table()
        self.for_parts(
            lambda part: find(*positions[:, part], layer_slots, cubes, table, slots[part]),
            len(slots),
        )

        def sort(cube: int, _: int) -> None:
            index = order[starts[cube] : starts[cube + 1]]
            keys = np.empty(len(index), np.int64)
            cells.pair_up_kernel()(slots, index, keys)
            keys.sort()
            cells.number_kernel()(keys, int(starts[cube]), slots)

        self.for_tasks(sort, len(starts) - 1)
        return slots, int(starts[-1])

    def take(self, values: Array, index: Array, out: Array) -> None:
        kernel = cells.take_kernel(values.dtype)
        self.for_parts(lambda part: kernel(values, index[part], out[part]), len(index))

    def put(self, values: Array, index: Array, out: Array) -> None:
        kernel = cells.put_kernel(values.dtype)
        self.for_parts(lambda part: kernel(values[part], index[part], out), len(index))

    def add_at(self, totals: Array, index: Array, values: Array) -> None:
        kernel = cells.add_at_kernel(totals.dtype, index.dtype)
        self.for_parts(lambda part: kernel(totals, index[part], values[part]), len(index))

    def count_at(self, counts: Array, index: Array) -> None:
        np.add.at(counts, index, 1)

    def sums_by(self, index: Array, values: Array, count: int) -> np.ndarray:
        return np.bincount(index, values, count).astype(float)  # which are integers if empty

    def least_by(self, index: Array, values: Array, count: int) -> np.ndarray:
        least = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(least, index, values)
        return least

    def pack_clusters(self, vectors: Array, slots: Array, clusters: Array) -> None:
        self._move_slots(vectors, slots, clusters, is_packing=True)

    def unpack_clusters(self, clusters: Array, slots: Array, vectors: Array) -> None:
        self._move_slots(vectors, slots, clusters, is_packing=False)

    def _move_slots(self, vectors: Array, slots: Array, clusters: Array, is_packing: bool) -> None:
        kernel = pack_kernel(clusters.dtype, is_packing)
        flat = clusters.reshape(-1)
        self.for_parts(lambda part: kernel(tuple(vectors[:, part]), slots[part], flat), len(slots))

    def drift_clusters(self, clusters: Clusters, ticks: float) -> None:
        drift_some(self, clusters, np.arange(clusters.own, dtype=np.int32), ticks)

    def spans_in_x(self, clusters: Clusters, origin: int, ahead: float) -> tuple[Array, Array]:
        kernel = boxes.spans_kernel(self.real)
        lows, highs = self.borrow((2, len(clusters.taken)), np.float32)
        given = flat(clusters), np.uint32(origin), self.real.type(ahead * 2**32), lows, highs
        self.for_parts(lambda part: kernel(*given, part.start, part.stop), len(lows))
        return lows, highs

    def kick_pairs(self, clusters: Clusters, law: PairLaw, factor: float) -> None:
        """Kick by each batch of cluster pairs as soon as it is found, so that no list grows."""
        finder = ClusterPairFinder(self, clusters, law.cutoff, ahead=0.0)
        kick_by(self, finder.batches, clusters, law, factor, is_pruned=False)

    def close_pairs(
        self, clusters: Clusters, radius: float, ahead: float, room: float
    ) -> ClosePairs:
        return ListedPairs(self, clusters, radius, ahead, room)

    def with_neighbours(
        self, positions: Array, distance: float, slots: np.ndarray, spacing: float
    ) -> Array:
        return with_neighbours(self, positions, distance, slots, spacing)

    def measure_structure(self, members: Members) -> Structure:
        return measure_structure(self, members)

    def link_friends(self, cells: CellList, order: Array, linking: Linking) -> Array:
        return link(self, cells, order, linking)

    def within_spheres(
        self,
        cells: CellList,
        centres: np.ndarray,
        radii: np.ndarray,
        cursors: np.ndarray,
        out: np.ndarray,
    ) -> None:
        first, last = cells.own

        def search(part: slice) -> None:
            within_kernel()(cells, last - first, centres[part], radii[part], cursors[part], out)

        self.for_parts(search, len(cursors))

    def cross_cone(
        self, paths: Paths, span: Span, shifts_for: ShiftsFor, digest: Callable[[Array], Any]
    ) -> Iterator[Any]:
        return find_crossings(self, paths, span, shifts_for, digest)

    def sky_pixels(self, nside: int, places: Array) -> Array:
        from ducc0.healpix import Healpix_Base

        return Healpix_Base(nside, "RING").vec2pix(places)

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
