"""The interface of both back ends, through which all physics uses arrays, FFTs and kernels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from time import perf_counter
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .batches import batches_for
from .operands import (
    Array,
    CellList,
    Clusters,
    Exports,
    Filter,
    Linking,
    Members,
    PairLaw,
    ParticleSet,
    Paths,
    Slab,
    Span,
    Structure,
    Sweep,
    Window,
)

Messages: TypeAlias = Sequence[tuple[int, Array]]
"""Pairs of a rank and a contiguous array. Those for one rank arrive in order."""

Pieces: TypeAlias = Sequence[Callable[[], None]]
"""Work that is cut into short pieces, to be done while messages travel."""

ShiftsFor: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives the shifts (replicas, 3) that may take a block, between two corners, onto the lightcone."""


class Link(Protocol):
    """Non-blocking messages between ranks."""

    def send(self, array: Array, rank: int) -> Any: ...
    def receive(self, array: Array, rank: int) -> Any: ...
    def poll(self, requests: list[Any]) -> None: ...
    def wait(self, requests: list[Any]) -> None: ...


class ClosePairs(Protocol):
    """The pairs that were expected to come close. They stay the same for several kicks."""

    is_close: Array  # (clusters,), uint8: whether a cluster has a particle of such a pair
    cluster_pairs: int  # how many of those hold them

    def drift(self, clusters: Clusters, ticks: float, close: bool) -> None:
        """Do as `Backend.drift_clusters`, either for the close clusters or for the others."""

    def kick(self, clusters: Clusters, law: PairLaw, factor: float) -> None:
        """Do as `Backend.kick_pairs`, for these pairs alone."""


class Backend(ABC):
    """One rank's arrays, FFTs and kernels. No transform is normalised."""

    xp: Any  # the array module: numpy or cupy
    description: str
    device_id = b""  # of the GPU, the same for all processes that use it
    wraps_indices: bool  # whether kernels do so in y and z, so that planes need no ghost cells

    def __init__(self, device: str, precision: str, threads: int) -> None:
        self.device = device
        self.threads = threads  # the host threads that this rank may use
        self.block_bytes, self.round_particles = batches_for(device, threads)
        # Of each array in a formula, so that on a CPU its temporaries stay in the cache.
        self.cached_values = 1 << (15 if device == "cpu" else 24)
        self.real = np.dtype({"single": np.float32, "double": np.float64}[precision])
        self.complex = np.result_type(self.real, np.complex64)

    @property
    @abstractmethod
    def fft_library(self) -> str:
        """The name of the FFTs' library, for the log."""

    def filter(
        self, factors: Iterable[ArrayLike], squares: Iterable[ArrayLike] | None = None
    ) -> Filter:
        """A `Filter` from one host array for each axis."""
        return Filter(
            tuple(self.from_host(factor, self.complex) for factor in factors),
            None if squares is None else tuple(self.from_host(k2, self.real) for k2 in squares),
        )

    def from_host(self, array: ArrayLike, dtype: DTypeLike) -> Array:
        """The array on the device, contiguous and of the given type."""
        return self.xp.asarray(np.ascontiguousarray(array, dtype=dtype))

    def swap(self, link: Link, sends: Messages, receives: Messages, meanwhile: Pieces = ()) -> None:
        """Deliver all messages, and do some work while they travel."""
        requests = [link.receive(array, rank) for rank, array in receives]
        requests += [link.send(array, rank) for rank, array in sends]
        for piece in meanwhile:
            link.poll(requests)
            piece()
        link.wait(requests)

    def free_device_memory(self) -> int:
        """The device's free memory, in bytes."""
        return 0

    @abstractmethod
    def borrow(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        """An uninitialised work array, whose memory is lent again once nothing refers to it."""

    def sharing(self, least_bytes: int = 0) -> AbstractContextManager[None]:
        """Work arrays that are borrowed within this may share an idle mesh. None may outlive it.

        The mesh's memory grows if they are known to need more.
        """
        return nullcontext()

    @abstractmethod
    def release(self) -> None:
        """Free the memory that is waiting to be lent again."""

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray:
        """The array as NumPy's, copied only if it is on a device."""

    def time_stamp(self) -> Any:
        """The moment at which all the work that has been asked for so far is done."""
        return perf_counter()

    def seconds_between(self, start: Any, end: Any) -> float:
        """The seconds between two time stamps."""
        return end - start

    def make_current(self) -> None:  # noqa: B027
        """Direct the calling thread to this back end's device, if it has one."""

    @abstractmethod
    def for_parts(self, work: Callable[[slice], Any], count: int) -> list[Any]:
        """Call `work` on slices that together cover range(count), side by side if that helps."""

    @abstractmethod
    def copy(self, source: Array, target: Array) -> None:
        """Copy between 3-D arrays whose last axis is contiguous."""

    @abstractmethod
    def fft(self, modes: Array, axis: int, inverse: bool = False) -> None:
        """Transform a complex 3-D array along one axis, in place."""

    @abstractmethod
    def convolve(self, source: Array, axis: int, results: Sequence[tuple[Filter, Array]]) -> None:
        """Transform along axis 0 or 1; then for each result, filter further and transform back.

        The arrays are complex and 3-D, and the source may be one of the results.
        """

    @abstractmethod
    def to_modes(self, real: Array, modes: Array, axes: tuple[int, ...]) -> None:
        """Transform each plane along axis (2,), or along (1, 2) and then perhaps in place."""

    @abstractmethod
    def from_modes(
        self, modes: Array, real: Array, axes: tuple[int, ...], filter: Filter | None = None
    ) -> None:
        """Transform modes to real space, after any filter, which ignores the plane's index.

        The modes are kept, unless the result takes their place.
        """

    @abstractmethod
    def multiply(self, modes: Array, filter: Filter) -> None:
        """Filter a contiguous 3-D array, in place."""

    @abstractmethod
    def boundary_terms(self, modes: Array, ghosts: Array, sweep: Sweep, out: Array) -> None:
        """Set `out` (2, size, depth) to Σ r^distance·σ from the slab's last plane, and its first.

        `modes` (planes, size, depth) are the planes' 2-D transforms, and σ is those tapered along
        x. `ghosts` holds the ghost planes below the slab, and then those above.
        """

    @abstractmethod
    def sweep(self, modes: Array, ghosts: Array, arriving: Array, sweep: Sweep) -> None:
        """Replace the modes by their potential. That of each plane's mean is left undefined.

        `arriving` (2, size, depth) are the boundary terms from below and above, of one period of
        the box.
        """

    @abstractmethod
    def drift(self, psi: Array, pi: Array, interval: float, damping: float) -> bool:
        """Ψ += interval·Π, then Π *= damping. Returns whether Ψ is still finite."""

    @abstractmethod
    def add_second_differences(
        self, values: Array, beside: tuple[Array, Array], strengths: Sequence[float], out: Array
    ) -> None:
        """Add to `out` those of contiguous planes along x, y and z, each times its strength.

        The planes wrap in y and z. `beside` holds the planes just before and after them in x.
        """

    @abstractmethod
    def dot(self, first: Array, second: Array) -> float:
        """The sum of the products of two contiguous real arrays, added up in double precision."""

    @abstractmethod
    def deposit(self, particles: ParticleSet, window: Window, mesh: Array, slab: Slab) -> None:
        """Add to the flat `mesh` the weight of each particle (in cells) that lies in the slab."""

    @abstractmethod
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
        """Add factor · (the mesh at its position) to out[0], for each particle in the slab.

        With a `reach` of 1 or 2 cells, add instead the three components of the mesh's
        second- or fourth-order finite-difference gradient, per cell, to out[0..2].
        """

    @abstractmethod
    def gather_gradient(
        self,
        particles: ParticleSet,
        window: Window,
        mesh: Array,
        slab: Slab,
        factor: float,
        out: Sequence[Array],
    ) -> None:
        """Add factor·weight·∇(the mesh there) to out[0..2], for each particle in the slab.

        This is the exact derivative of a gather with this window, per cell.
        """

    @abstractmethod
    def pack_exports(
        self, particles: ParticleSet, rows: slice, slab: Slab, owners: Array
    ) -> Exports:
        """Collect the particles of some rows that lie outside the slab, grouped by their owner.

        `owners` (int32) is the rank of each mesh plane.
        """

    @cached_property
    def _no_room(self) -> Exports:
        """Empty arrays, with which a kernel only counts the exports."""
        return Exports(np.zeros(0), self.xp.zeros((3, 0), np.float64), self.xp.zeros(0, np.int64))

    def _room_for(self, counts: np.ndarray) -> Exports:
        total = int(counts.sum())
        return Exports(counts, self.borrow((3, total), np.float64), self.borrow((total,), np.int64))

    @abstractmethod
    def fixed_point(self, particles: ParticleSet, out: Array) -> None:
        """Write the positions into `out` (3, count), as unsigned integers that span the box."""

    @abstractmethod
    def move_to(self, particles: ParticleSet, positions: Array) -> None:
        """Change the offsets so that the particles lie at the nearest images of these positions.

        This reverses `fixed_point`.
        """

    def outside(self, positions: Array, low: int, high: int) -> Array:
        """The indices (int32) of flat fixed-point positions not in [low, high) 2⁻³² boxes."""
        fixed = positions.dtype.type
        spare_bits = 8 * positions.itemsize - 32
        is_below = positions < fixed(low << spare_bits)
        is_above = positions >= fixed(high << spare_bits)
        return self.xp.flatnonzero(is_below | is_above).astype(np.int32)

    @abstractmethod
    def sort_by_cell(
        self, positions: Array, slots: np.ndarray, rows: int, depth: int
    ) -> tuple[Array, Array]:
        """Order fixed-point positions by cell: by layer in x, then by row in y, then along z.

        The box has len(slots) × rows × depth cells. `slots` gives each layer's place in the order,
        or −1 to leave it out. Returns the particles' indices in order, and where in that each cell
        starts, with the total last. Both are int32.
        """

    @abstractmethod
    def sort_by_key(self, keys: Array, count: int) -> tuple[Array, Array]:
        """Do as `sort_by_cell` for int32 keys below `count`, and leave out the negative ones."""

    @abstractmethod
    def slots_along_curve(
        self, positions: Array, layer_slots: np.ndarray, cubes: int
    ) -> tuple[Array, int]:
        """Number the particles by cube, of cubes³, and within each along a Hilbert curve: int32.

        `layer_slots` is like `slots` of `sort_by_cell`, with one for each layer of cubes. The
        particles of the layers that it leaves out get −1. Returns the numbers, and how many got
        one.
        """

    @abstractmethod
    def take(self, values: Array, index: Array, out: Array) -> None:
        """out = values[index], for flat arrays."""

    @abstractmethod
    def put(self, values: Array, index: Array, out: Array) -> None:
        """out[index] = values, for flat arrays and an index without repeats."""

    @abstractmethod
    def add_at(self, totals: Array, index: Array, values: Array) -> None:
        """totals[index] += values, for flat arrays and an index without repeats."""

    @abstractmethod
    def count_at(self, counts: Array, index: Array) -> None:
        """Add 1 to the int64 counts[n] for each time that n is in the index."""

    @abstractmethod
    def sums_by(self, index: Array, values: Array, count: int) -> np.ndarray:
        """The float64 sum of the values with each index up to `count`, on the host."""

    @abstractmethod
    def least_by(self, index: Array, values: Array, count: int) -> np.ndarray:
        """The least of the int64 values with each index up to `count`, on the host."""

    @abstractmethod
    def pack_clusters(self, vectors: Array, slots: Array, clusters: Array) -> None:
        """Put vectors (3, count) into clusters (clusters, 3, SLOTS), unless their slot is −1."""

    @abstractmethod
    def unpack_clusters(self, clusters: Array, slots: Array, vectors: Array) -> None:
        """Set the vectors to what is in their slots, which reverses `pack_clusters`."""

    @abstractmethod
    def drift_clusters(self, clusters: Clusters, ticks: float) -> None:
        """positions += ticks·velocities, rounded to whole numbers, for the rank's own clusters."""

    @abstractmethod
    def spans_in_x(self, clusters: Clusters, origin: int, ahead: float) -> tuple[Array, Array]:
        """The least and the greatest x of each cluster during a drift by `ahead`·Π.

        They are float32, in 2⁻³² boxes from `origin`. `ahead`·Π is in boxes.
        """

    @abstractmethod
    def kick_pairs(self, clusters: Clusters, law: PairLaw, factor: float) -> None:
        """Add factor·Σ (x′ − x)·strength to the velocities of this rank's own particles.

        The separations are in units of the law's cutoff.
        """

    @abstractmethod
    def close_pairs(
        self, clusters: Clusters, radius: float, ahead: float, room: float
    ) -> ClosePairs:
        """Find the pairs that come within `radius` while all drift straight on by `ahead`·Π.

        Both lengths are in boxes. The result takes at most `room` bytes, or those of a copy of the
        clusters, from which it finds anew for each kick the pairs that it has no room to list.
        """

    def with_neighbours(
        self, positions: Array, distance: float, slots: np.ndarray, spacing: float
    ) -> Array:
        """A mask of at least the 64-bit positions that have another within `distance`, or None.

        Only the layers with `slots` count. The particles' mean `spacing` is in boxes too. A device
        gives None if it takes no longer to link them all.
        """
        return None

    @abstractmethod
    def measure_structure(self, members: Members) -> Structure:
        """Measure each halo from its members. One that has none gets NaN."""

    @abstractmethod
    def link_friends(self, cells: CellList, order: Array, linking: Linking) -> Array:
        """Find the first particle (int32) of each one's group, from 64-bit positions.

        This sorts each column's positions by z, and their `order` with them.
        """

    @abstractmethod
    def within_spheres(
        self,
        cells: CellList,
        centres: np.ndarray,
        radii: np.ndarray,
        cursors: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Advance each sphere's cursor for its particles in the own layers of the sorted `cells`.

        If `out` has room, note there their squared distances. Those and the `radii` are in boxes,
        and `centres` (count, 3) are fixed-point. All but the cells are on the host.
        """

    @abstractmethod
    def cross_cone(
        self, paths: Paths, span: Span, shifts_for: ShiftsFor, digest: Callable[[Array], Any]
    ) -> Iterator[Any]:
        """Find where the paths' images cross the lightcone, and yield the `digest` of each piece.

        A piece is (crossings, CROSSING_COLUMNS), and is valid only until the next is asked for.
        """

    @abstractmethod
    def sky_pixels(self, nside: int, places: Array) -> Array:
        """The HEALPix pixels, in RING order, of the places (n, 3) in a piece of crossings."""

    @abstractmethod
    def bin_modes(self, first: Array, second: Array, row: int, size: int, axis: int) -> np.ndarray:
        """Sum a block (size, rows, size//2 + 1) of modes, from `row` on, in k bins b ≤ |n| < b + 1.

        Returns (5, size//2 + 1): the sums of 1, of |n|, and of Re(first·second*) times 1, μ² and
        μ⁴, with μ the cosine to the axis. A mode whose conjugate is not stored counts twice.
        """
