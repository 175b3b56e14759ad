"""Drives the CUDA kernels that work on particles."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base import ClosePairs, ShiftsFor
from ..curve import LEVELS, curve_table
from ..operands import (
    SLOTS,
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
from .crossings import ConeKernels
from .friends import CellKernels, measure_structure
from .kernels import THREADS, Threads, compiler_options, fixed_types
from .pairs import ListedPairs, PairKernels
from .workspace import GpuArrays

# The threads of a block along z, y and x of the lattice: those that were fastest on an H100.
BRICKS = {"deposit": (32, 2, 4), "gather": (8, 4, 4), "gather_gradient": (8, 4, 4)}


class GpuBackend(GpuArrays):
    def __init__(self, precision: str, threads: int, node_rank: int, cuda_aware_mpi: bool) -> None:
        super().__init__(precision, threads, node_rank, cuda_aware_mpi)
        self._pairs = PairKernels(self, self._kernels, self._memory)
        self._cone = ConeKernels(self, self._kernels)
        self._tables: dict[bytes, Array] = {}

    def _particles(
        self,
        name: str,
        particles: ParticleSet,
        slab: Slab,
        variant: Sequence[int],
        *rest: Any,
        rows: slice | None = None,
    ) -> None:
        """Launch a kernel of particles.cu. `variant` is the width, degree, reach and axis.

        It takes all the particles in bricks, or else some `rows` with one thread for each particle.
        """
        side, first, spacing, scale, origin = particles.placement
        lanes = 1 << (variant[0] - 1).bit_length()
        shape = dict(zip(("width", "degree", "reach", "axis"), variant, strict=True), lanes=lanes)
        options = compiler_options(real=self.real, source=particles.offsets[0].dtype, **shape)
        ends = (rows.start, rows.stop) if rows else (0, particles.rows)
        begin, end = (min(row * side, particles.count) for row in ends)
        threads: Threads = end - begin
        block: Threads = THREADS
        if not rows:
            along_z = lanes * side if name == "deposit" else side
            threads = along_z, min(particles.rows, side), -(-particles.rows // side)
            block = BRICKS[name] if spacing else THREADS
        place = side, first, float(spacing), float(scale), *origin
        arguments = *particles.offsets, begin, end, *place, *slab, *rest
        self._kernels.launch("particles", options, name, threads, *arguments, block=block)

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
        self._particles(name, particles, slab, variant, *arguments)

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
        variant = (window.width, window.degree, reach, 0)
        tables = self._uploaded(window.table, window.difference_table(reach))
        results = [out[axis if reach else 0] for axis in range(3)]
        arguments = *tables, mesh, self.real.type(factor), *results
        self._particles("gather", particles, slab, variant, *arguments)

    def pack_exports(
        self, particles: ParticleSet, rows: slice, slab: Slab, owners: Array
    ) -> Exports:
        def scan(starts: np.ndarray, room: Exports) -> Array:
            cursors = self.from_host(starts, np.uint64)
            arguments = owners, cursors, len(room.index), room.positions, room.index
            self._particles("pack_exports", particles, slab, (1, 0, 0, 0), *arguments, rows=rows)
            return cursors

        none = np.zeros(int(owners[-1]) + 1)
        counts = scan(none, self._no_room).get().astype(np.int64)
        exports = self._room_for(counts)
        if counts.any():
            scan(counts.cumsum() - counts, exports)
        return exports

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
        count = (int(slots.max()) + 1) * rows * depth
        return self._sort(cells, count, takes_all=slots.min() >= 0)

    def sort_by_key(self, keys: Array, count: int) -> tuple[Array, Array]:
        return self._sort(keys, count, takes_all=False)

    def _find_cells(self, positions: Array, slots: np.ndarray, rows: int, depth: int) -> Array:
        cells = self.borrow(positions.shape[1:], np.int32)
        grid = self.from_host(slots, np.int32), len(slots), rows, depth
        self._cells("find_cells", len(cells), positions.dtype, *positions, *grid, cells)
        return cells

    def _sort(self, cells: Array, count: int, takes_all: bool) -> tuple[Array, Array]:
        """Order the particles by their cells, of which there are `count`."""
        sort = partial(
            self._cells, "counting_sort", len(cells), np.dtype(f"u{self.real.itemsize}"), cells
        )
        starts = self.borrow((count + 2,), np.int32)
        starts.fill(0)
        sort(starts[2:], 0, starts)
        self.xp.cumsum(starts, dtype=np.int32, out=starts)  # placing moves each on to the next
        # Reading the total back makes the host wait, and is needless if none is left out.
        order = self.borrow((len(cells) if takes_all else int(starts[-1]),), np.int32)
        sort(starts[1:], 1, order)
        return order, starts[:-1]

    def slots_along_curve(
        self, positions: Array, layer_slots: np.ndarray, cubes: int
    ) -> tuple[Array, int]:
        """Sort by stretches of the curve that hold a few particles, and then within each."""
        cells = self._find_cells(positions, layer_slots, cubes, cubes)
        count = (int(layer_slots.max()) + 1) * cubes**2
        bits = min(max((len(cells) // max(count, 1)).bit_length() - 1, 0), 3 * LEVELS)
        places = self.borrow(cells.shape, np.int32)
        curve = cubes, self.from_host(curve_table(), np.uint16), bits
        self._cells("find_places", len(cells), positions.dtype, *positions, *curve, cells, places)
        order, starts = self._sort(cells, count << bits, takes_all=layer_slots.min() >= 0)
        slots = self._memory.borrow(cells.shape, np.int32, purpose="slots")
        slots.fill(-1)
        sorted_so_far = order, starts, cells, places
        self._cells("number_slots", len(order), positions.dtype, *sorted_so_far, slots)
        return slots, len(order)

    def _indexed(self, name: str, index: Array, *arrays: Array) -> None:
        """Launch a kernel of indexed.cu. The first of the arrays holds the values."""
        options = compiler_options(key=index.dtype, item=arrays[0].dtype)
        self._kernels.launch("indexed", options, name, len(index), len(index), index, *arrays)

    def take(self, values: Array, index: Array, out: Array) -> None:
        if values.dtype == self.complex:  # which may be wider than any integer
            out[...] = values[index]
        else:
            self._indexed("take", index, *_as_bits(values, out))

    def put(self, values: Array, index: Array, out: Array) -> None:
        self._indexed("put", index, *_as_bits(values, out))

    def count_at(self, counts: Array, index: Array) -> None:
        self._indexed("count_at", index, *_as_bits(counts))

    def sums_by(self, index: Array, values: Array, count: int) -> np.ndarray:
        sums = self.xp.zeros(count, np.float64)
        self._indexed("sum_at", index, values, sums)
        return sums.get()

    def least_by(self, index: Array, values: Array, count: int) -> np.ndarray:
        least = self.borrow((count,), np.int64)
        least.fill(np.iinfo(np.int64).max)
        self._indexed("least_at", index, values, least)
        return least.get()

    def add_at(self, totals: Array, index: Array, values: Array) -> None:
        totals[index] += values

    def pack_clusters(self, vectors: Array, slots: Array, clusters: Array) -> None:
        *rows, bits = _as_bits(*vectors, clusters)
        self._pairs.on_clusters("pack_clusters", 4 * len(slots), *rows, slots, bits)

    def unpack_clusters(self, clusters: Array, slots: Array, vectors: Array) -> None:
        *rows, bits = _as_bits(*vectors, clusters)
        self._pairs.on_clusters("unpack_clusters", len(slots), *rows, slots, bits)

    def drift_clusters(self, clusters: Clusters, ticks: float) -> None:
        self._pairs.drift(clusters, clusters.taken, 0, ticks)

    def spans_in_x(self, clusters: Clusters, origin: int, ahead: float) -> tuple[Array, Array]:
        boxes = self.borrow((len(clusters.taken), 6), np.uint32)
        self._pairs.bound(clusters, ahead, out=boxes)
        middles = (boxes[:, 0] - np.uint32(origin)).view(np.int32).astype(np.float32)
        half_widths = boxes.view(np.float32)[:, 3]
        return middles - half_widths, middles + half_widths

    def kick_pairs(self, clusters: Clusters, law: PairLaw, factor: float) -> None:
        search = *self._pairs.tree(clusters, law.cutoff, ahead=0.0), clusters.taken
        self._pairs.kick("kick_pairs", SLOTS * clusters.own, search, clusters, law, factor)

    def close_pairs(
        self, clusters: Clusters, radius: float, ahead: float, room: float
    ) -> ClosePairs:
        return ListedPairs(self._pairs, clusters, radius, ahead, room)

    def measure_structure(self, members: Members) -> Structure:
        return measure_structure(self, self._kernels, members)

    def link_friends(self, cells: CellList, order: Array, linking: Linking) -> Array:
        return CellKernels(self, self._kernels, cells).link(order, linking)

    def within_spheres(
        self,
        cells: CellList,
        centres: np.ndarray,
        radii: np.ndarray,
        cursors: np.ndarray,
        out: np.ndarray,
    ) -> None:
        CellKernels(self, self._kernels, cells).within(centres, radii, cursors, out)

    def cross_cone(
        self, paths: Paths, span: Span, shifts_for: ShiftsFor, digest: Callable[[Array], Any]
    ) -> Iterator[Any]:
        return map(digest, self._cone.crossings(paths, span, shifts_for))

    def sky_pixels(self, nside: int, places: Array) -> Array:
        return self._cone.sky_pixels(nside, places)


def _as_bits(*arrays: Array) -> list[Array]:
    """Views as unsigned integers, so that one kernel moves all types of a size."""
    return [array.view(f"u{array.itemsize}") for array in arrays]
