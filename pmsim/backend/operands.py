"""The data types that the kernels take and return, with their shapes and units."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""An array of the back end: NumPy's on the CPU, CuPy's on a GPU."""


class Placement(NamedTuple):
    """Particle (i·side + j)·side + k is at origin + spacing·(first + i, j, k) + scale·offset."""

    side: int
    first: int
    spacing: float
    scale: float
    origin: tuple[float, float, float]


@dataclass(frozen=True)
class ParticleSet:
    """Particles in a periodic box, whose edge is `period` in their own units."""

    offsets: Sequence[Array]  # x, y and z: flat and contiguous
    placement: Placement
    period: float
    weights: Array = None  # (count,), in the back end's precision; by default each is 1

    @classmethod
    def of_points(
        cls, positions: Sequence[Array], period: float, weights: Array = None
    ) -> ParticleSet:
        """Particles at the given float64 positions, shape (3, count), on no lattice."""
        row_length = 256  # arbitrary: it only sets the kernels' unit of work
        return cls(
            positions,
            Placement(row_length, first=0, spacing=0.0, scale=1.0, origin=(0.0, 0.0, 0.0)),
            period,
            weights,
        )

    @property
    def count(self) -> int:
        return self.offsets[0].size

    @property
    def rows(self) -> int:
        """The number of rows of `side` particles. The last may be short."""
        return -(-self.count // self.placement.side)

    def part(self, span: slice) -> ParticleSet:
        """The particles in a span of the set, which must begin with a plane of the lattice."""
        first = self.placement.first + span.start // self.placement.side**2
        return ParticleSet(
            [offsets[span] for offsets in self.offsets],
            self.placement._replace(first=first),
            self.period,
            weights=None if self.weights is None else self.weights[span],
        )

    def in_cells(self, mesh_size: int, shift: Sequence[float]) -> ParticleSet:
        """These particles in units of mesh cells, moved by `shift` cells."""
        ratio = mesh_size / self.period
        side, first, spacing, scale, origin = self.placement
        x, y, z = (float(start * ratio + move) for start, move in zip(origin, shift, strict=True))
        placement = Placement(
            side, first, spacing=spacing * ratio, scale=scale * ratio, origin=(x, y, z)
        )
        return replace(self, placement=placement, period=mesh_size)


class Slab(NamedTuple):
    """The place of one rank's planes of a size³ mesh in a flat array, between ghost planes.

    On the CPU the planes have ghost cells too, and on a GPU the kernels wrap y and z.

    Cell (x, y, z) is element origin + (x − start)·x_stride + y·y_stride + z.
    """

    size: int
    start: int
    planes: int
    origin: int
    x_stride: int
    y_stride: int


class Exports(NamedTuple):
    """Particles that lie outside their rank's slab of the mesh, grouped by the slab they are in."""

    counts: np.ndarray  # for each rank, up to the last that owns a plane
    positions: Array  # (3, total), in float64 cells
    index: Array  # (total,), int64: their places in their set


@dataclass(frozen=True, eq=False)
class Window:
    """A mass-assignment window, as one polynomial for each of the `width` cells that it covers.

    A particle at c + t cells, with c whole and 0 ≤ t < 1, gives cell c − (width − 1)//2 + a the
    weight polyval(table[:, a], t − ½). To centre an odd window, move particles by `centring` first.
    """

    table: np.ndarray  # (degree + 1, width), highest power first
    reaches: tuple[int, int, int] = (0, 0, 0)  # of a finite difference along each axis, in cells

    def __str__(self) -> str:
        """A name that is the same for equal windows, which share their kernels."""
        return f"{zlib.crc32(self.table.tobytes() + bytes([self.width, *self.reaches])):08x}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Window) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    @property
    def width(self) -> int:
        return self.table.shape[1]

    @property
    def widths(self) -> list[int]:
        """The window's cells along each axis, with the finite difference."""
        return [self.width + 2 * reach for reach in self.reaches]

    @property
    def degree(self) -> int:
        return self.table.shape[0] - 1

    @property
    def centring(self) -> float:
        return 0.5 * (self.width % 2)

    def difference_table(self, reach: int) -> np.ndarray:
        """The table for a finite difference and then this window: `reach` cells wider each way."""
        stencil = [[1.0], [-1 / 2, 0, 1 / 2], [1 / 12, -2 / 3, 0, 2 / 3, -1 / 12]][reach]
        return np.array([np.convolve(power, stencil) for power in self.table])

    def differenced(self, axis: int, reach: int) -> Window:
        """This window after a finite difference along one axis."""
        x, y, z = (reach if n == axis else 0 for n in range(3))
        return replace(self, reaches=(x, y, z))

    @property
    def tables(self) -> list[np.ndarray]:
        """The window's table of polynomials for each axis."""
        return [self.difference_table(reach) for reach in self.reaches]

    @property
    def derivatives(self) -> list[np.ndarray]:
        """The derivatives of `tables` with respect to the particle's position, per cell."""
        powers = np.arange(self.degree, -1, -1)[:, None]
        return [np.roll(powers * table, 1, axis=0) for table in self.tables]


class CellList(NamedTuple):
    """Particles sorted into columns along z, in some of the box's layers along x.

    Positions are fixed-point: unsigned integers whose whole range spans the box. So they are as
    fine everywhere, and the wrapped difference of two is their separation to the nearest image.
    """

    positions: Array  # (3, count)
    starts: Array  # of the column slot·rows + y, with the count last
    slots: np.ndarray  # of each layer of the box, or −1 if it is not here
    own: tuple[int, int]  # this rank's layers, first ≤ x < last. The others are ghost layers


class Linking(NamedTuple):
    """What makes two particles of a `CellList` friends."""

    length2: float  # the squared linking length, in fixed-point units
    step: np.uint64  # a little more than that length
    reach: int  # the most cells that friends can be apart along an axis
    cliques: bool  # whether the cells are small enough; if not, each particle is its own


PADDING = 2.0**-30  # of the box, around a sphere: more than the rounding of a cell's edge

PERCENTILES = (25, 50, 75, 90, 98)  # of a halo's members, whose radii are measured
TRACERS = 8  # the most bound members of a halo, by which its history is followed
SHRINKING = 0.81  # of the squared radius, from one sphere around a halo's centre to the next
MOST_SHRINKS = 60
FEWEST_INNER = 10  # members in the last sphere, which also holds a tenth of them all


class Members(NamedTuple):
    """The members of halos, listed halo after halo."""

    starts: Array  # int32: of each halo, with the total last
    offsets: Array  # (3, members), float32: from any point of their halo
    velocities: Array  # (3, members), float32
    ids: Array  # (members,), int64


class Structure(NamedTuple):
    """What is measured of each halo, on the host."""

    centre: np.ndarray  # (halos, 3): the mean offset of the inner members
    velocity: np.ndarray  # (halos, 3): their mean velocity
    radii: np.ndarray  # (halos, 5): around the centre, holding the PERCENTILES of the members
    spin: np.ndarray  # (halos, 3): the mean of x × v, both from the centre of mass
    inertia: np.ndarray  # (halos, 6): the means of xx, yy, zz, yz, zx and xy, likewise
    dispersion: np.ndarray  # (halos,): of the velocities along one axis
    tracers: np.ndarray  # (halos, TRACERS): IDs, the most bound first, and −1 if there are no more

    @classmethod
    def empty(cls, halos: int) -> Structure:
        shapes = (3,), (3,), (len(PERCENTILES),), (3,), (6,), ()
        centre, velocity, radii, spin, inertia, dispersion = (
            np.full((halos, *shape), np.nan) for shape in shapes
        )
        return cls(
            centre, velocity, radii, spin, inertia, dispersion, np.full((halos, TRACERS), -1)
        )


def ranks_of_radii(members: np.ndarray) -> np.ndarray:
    """How many members each of the radii holds: (halos, 5)."""
    return -(-np.outer(members.astype(np.int64), PERCENTILES) // 100)


SLOTS = 4  # for particles in a cluster
GROUP = 16  # clusters that look for their neighbours together, and boxes in a node of their tree
SLACK = 4096  # in 2⁻³² boxes: single precision rounds the bounds of clusters by less than this
FULL = (1 << SLOTS) - 1  # the `taken` bits of a cluster without an empty slot


class Clusters(NamedTuple):
    """Particles in clusters of four that lie near each other. The last clusters are ghosts.

    Ghosts are copies of other ranks' particles. They attract, and take no kicks here. An empty slot
    holds a copy of some particle, which neither attracts nor is attracted.
    """

    positions: Array  # (clusters, 3, SLOTS), fixed-point as in `CellList`
    velocities: Array  # (clusters, 3, SLOTS): Π
    taken: Array  # (clusters,), uint8: a bit for each slot that is taken
    own: int  # the number of clusters before the ghosts: a multiple of GROUP


class PairLaw(NamedTuple):
    """The strength of the pair force: a softened 1/r³ less the mesh's share, for r < 1.

    Lengths are in units of the force's cutoff.
    """

    cutoff: float  # as a fraction of the box
    softening: float  # beyond this the force is Newton's
    long_range: tuple[float, ...]  # the mesh's share: a polynomial in r², highest power first

    @property
    def core(self) -> tuple[float, float, float]:
        """What replaces 1/r³ within the softening, as a polynomial in r²."""
        h = self.softening
        return 15 / 8 / h**7, -42 / 8 / h**5, 35 / 8 / h**3


class Filter(NamedTuple):
    """The Fourier multiplier x[i]·y[j]·z[k], divided by k² if `squares` holds k² along each axis.

    The division sets the mean mode to zero.
    """

    factors: tuple[Array, ...]
    squares: tuple[Array, ...] | None = None

    def skipping(self, count: int, axis: int = 1) -> Filter:
        """The filter for a block of modes that starts `count` further along one axis."""

        def skip(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
            return (*arrays[:axis], arrays[axis][count:], *arrays[axis + 1 :])

        return Filter(skip(self.factors), skip(self.squares) if self.squares else None)

    def with_axes_swapped(self) -> Filter:
        """The filter for modes whose first two axes have changed places."""

        def swap(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
            return arrays[1], arrays[0], arrays[2]

        return Filter(swap(self.factors), swap(self.squares) if self.squares else None)


SWEEP_GHOSTS = 2  # planes on either side of a slab, which a sweep's taper reaches


class Sweep(NamedTuple):
    """Green's function for the recursions along x, as `force.poisson_sweep` derives it."""

    squares: Array  # float64: what stands for k², by the index along y or z
    factors: Array  # float64: the taper, by the same
    taps: tuple[float, float, float]  # the taper along x, by the distance in planes
    scale: float


def decay_of(kappa2: Any) -> Any:
    """The factor r by which the potential of a plane's mode falls from one plane to the next."""
    beta = 1 - kappa2 / 12
    return 2 * beta / (2 * beta + kappa2 + np.sqrt(kappa2 * (4 * beta + kappa2)))


def negligible(real: np.dtype) -> float:
    """The share of a mode's potential below which it need not be carried further."""
    return float(np.finfo(real).eps)


class Span(NamedTuple):
    """The part of a step that is in the cone. A lag is D at the step's end less D, over ΔD."""

    far: float  # the cone's radius at its start, in Mpc/h
    near: float  # and at its end
    lags: np.ndarray  # at evenly spaced radii from `near` to `far`
    interval: float  # ΔD
    clearances: np.ndarray  # lower bounds on the angle to the footprint, by θ and φ; or empty


class Paths(NamedTuple):
    """The particles of a rank's planes of the lattice during one step. Lengths are in Mpc/h."""

    sites_x: np.ndarray  # of the planes, on the host
    sites: np.ndarray  # along y or z, on the host
    before: Array  # Ψ at the step's start: (3, planes, side, side)
    after: Array  # Ψ at its end
    pi: Array  # Π at its end


CROSSING_COLUMNS = 9  # the place, its distance, the lag, the place's rate by the lag, the particle
