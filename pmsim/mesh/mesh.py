"""A periodic mesh in x-slabs, between ghost planes.

On the CPU each plane has ghost cells too, so that no kernel has to wrap an index.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..backend import Array, Slab
from ..backend.base import Messages, Pieces
from ..parallel.slabs import Slabs, clip
from ..parallel.team import Team

PIECES = 16  # of the work that is done while planes travel: MPI makes progress only between them
LINE = 16  # cells in a cache line: FFTs are a fifth faster if each row begins with one


class Depths(NamedTuple):
    """The ghost planes that are in use on either side of a slab."""

    below: int
    above: int


def padded_shape(size: int, planes: int, ghosts: int) -> tuple[int, int, int]:
    padding = _padding(ghosts)
    across = size + 2 * padding
    return planes + 2 * ghosts, across, across + -across % LINE


def _padding(ghosts: int) -> int:
    """Ghost cells in y and z: an even number, and room for the modes of an in-place FFT."""
    return max(ghosts + ghosts % 2, 2)


class Mesh:
    """This rank's slab of a size³ mesh, in a work array.

    `cells` is the real view (planes, size, size) without ghosts. `modes` is the complex view
    (planes, size, size//2 + 1) of the same memory.
    """

    def __init__(self, team: Team, size: int, ghosts: int = 0, slabs: Slabs | None = None) -> None:
        """With `slabs`, it holds those planes, and not this rank's share of them all."""
        self.team = team
        self.size = size
        self.ghosts = ghosts
        self.slabs = slabs or team.slabs(size)
        lay_out = self._lay_out_bare if team.backend.wraps_indices else self._lay_out_padded
        self._padded, self.modes, self._padding = lay_out(self.slabs.count)
        self.flat = self._padded.reshape(-1)
        inside = slice(self._padding, self._padding + size)
        _, rows, y_stride = self._padded.shape
        self.cells = self._padded[ghosts:][: self.slabs.count, inside, inside]
        origin = (ghosts * rows + self._padding) * y_stride + self._padding
        self.slab = Slab(
            size,
            self.slabs.start,
            planes=self.slabs.count,
            origin=origin,
            x_stride=rows * y_stride,
            y_stride=y_stride,
        )

    def _lay_out_padded(self, planes: int) -> tuple[Array, Array, int]:
        """Lay out the mesh so that each row's modes begin where its cells do."""
        backend = self.team.backend
        size = self.size
        padding = _padding(self.ghosts)
        shape = padded_shape(size, planes, self.ghosts)
        memory = backend.borrow((math.prod(shape) + LINE,), backend.real)
        padded = memory[-padding % LINE :][: math.prod(shape)].reshape(shape)
        as_complex = padded.view(backend.complex)[self.ghosts :][:planes, padding : padding + size]
        return padded, as_complex[:, :, padding // 2 :][:, :, : size // 2 + 1], padding

    def _lay_out_bare(self, planes: int) -> tuple[Array, Array, int]:
        """Lay out the mesh without ghost cells in y and z. Each row has room for its modes."""
        backend = self.team.backend
        shape = planes + 2 * self.ghosts, self.size, 2 * (self.size // 2 + 1)
        padded = backend.borrow(shape, backend.real)
        return padded, padded.view(backend.complex)[self.ghosts :][:planes], 0

    def clear(self) -> None:
        self.team.backend.for_parts(lambda part: self.flat[part].fill(0), self.flat.size)

    def fold_ghosts(self, depths: Depths | None = None) -> None:
        """Add the ghost cells to those that they stand for: all, or to these depths."""
        depths = depths or Depths(self.ghosts, self.ghosts)

        def fold_sides(planes: Array) -> None:
            for ghost, image in self._side_ghosts(planes, max(depths)):
                np.add(image, ghost, out=image, order="C")

        backend = self.team.backend
        with self.team.timed("exchange"):
            self._for_planes(fold_sides, depths)
            ghosts, images, own = self._ghost_planes(depths)
            arrived = [(rank, backend.borrow(image.shape, backend.real)) for rank, image in images]
            self.team.swap(ghosts, arrived)
            theirs = [(got[1], to[1]) for got, to in zip(arrived, images, strict=True)]
            inside = slice(self._padding, self._padding + self.size)
            for plane, image in own + theirs:
                image[:, inside] += plane[:, inside]

    def fill_ghosts(self, depths: Depths | None = None, meanwhile: Pieces = ()) -> None:
        """Give ghost cells the values of those that they stand for: all, or to these depths.

        The work `meanwhile` may still change the planes that are not near the slab's ends.
        """
        depths = depths or Depths(self.ghosts, self.ghosts)

        def fill_sides(planes: Array) -> None:
            for ghost, image in self._side_ghosts(planes, self.ghosts):
                np.positive(image, out=ghost, order="C")

        with self.team.timed("exchange"):
            ghosts, images, own = self._ghost_planes(depths)
            self.team.swap(images, ghosts, meanwhile)
            for plane, image in own:
                plane[...] = image
            self._for_planes(fill_sides, depths)

    def join_sides(self) -> None:
        """Fold the ghost cells in y and z, and fill them again. The planes stay apart."""
        strips = list(self._side_ghosts(self._padded, self.ghosts))
        for ghost, image in strips:
            np.add(image, ghost, out=image, order="C")
        for ghost, image in strips:
            np.positive(image, out=ghost, order="C")

    def ends_and_middle(self, depth: int) -> tuple[list[slice], list[slice]]:
        """The planes within `depth` of the slab's ends, and the others in a few pieces."""
        count = self.slabs.count
        backend = self.team.backend
        if self.team.comm.size == 1 or count <= 2 * depth:
            return [slice(0, count)], []
        step = -(-(count - 2 * depth) // (PIECES * backend.threads)) * backend.threads
        middle = [clip(start, step, count - depth) for start in range(depth, count - depth, step)]
        return [slice(0, depth), slice(count - depth, count)], middle

    def _for_planes(self, work: Callable[[Array], None], depths: Depths) -> None:
        """Share out the slab's padded planes among the threads, with the ghost planes in use."""
        if self.slabs.count:
            last = self.ghosts + self.slabs.count + depths.above
            planes = self._padded[self.ghosts - depths.below : last]
            self.team.backend.for_parts(lambda part: work(planes[part]), len(planes))

    def _side_ghosts(self, padded: Array, ghosts: int) -> Iterator[tuple[Array, Array]]:
        """Strips of ghost cells in y, then in z, each with the cells that it stands for.

        A strip's long side is its last axis. NumPy is three times faster in that order, "C".
        """
        size = self.size
        padding = self._padding
        for planes in (padded, padded.swapaxes(1, 2)) if padding else ():
            for start, image in (
                (padding - ghosts, padding - ghosts + size),
                (padding + size, padding),
            ):
                yield planes[:, start : start + ghosts], planes[:, image : image + ghosts]

    def _ghost_planes(self, depths: Depths) -> tuple[Messages, Messages, list[tuple[Array, Array]]]:
        """Who must talk to whom, however thin the slabs are. Planes go without their ghost rows.

        Returns this rank's ghost planes with the ranks that own their images; this rank's planes
        with the ranks that hold ghosts of them; and the pairs (ghost, image) that are both here.
        """
        slabs = self.slabs
        me = self.team.comm.rank
        if not slabs.count:
            return [], [], []

        def plane(x: int) -> Array:
            return self._padded[x - slabs.start + self.ghosts, self._padding :][: self.size]

        starts = np.flatnonzero(np.diff(slabs.owners, prepend=-1))
        stops = np.append(starts[1:], self.size)
        layers = [starts - depth for depth in range(1, depths.below + 1)]
        layers += [stops + depth for depth in range(depths.above)]
        ghosts = []
        images = []
        own = []
        for places in layers:  # of each rank's ghost plane
            owners = slabs.owners[places % self.size]
            if owners[me] != me:
                ghosts.append((int(owners[me]), plane(places[me])))
            for rank in np.flatnonzero(owners == me).tolist():
                image = plane(places[rank] % self.size)
                if rank == me:
                    own.append((plane(places[me]), image))
                else:
                    images.append((rank, image))
        return ghosts, images, own
