"""A periodic mesh in x-slabs, between ghost planes.

On the CPU each plane has ghost cells too, so that no kernel has to wrap an index.
"""

from collections.abc import Iterator

import numpy as np

from ..backend import Array, Slab
from ..backend.base import Messages
from .team import Team


def padded_shape(size: int, planes: int, ghosts: int) -> tuple[int, int, int]:
    margin = _margin(ghosts)
    return planes + 2 * ghosts, size + 2 * margin, size + size % 2 + 2 * margin


def _margin(ghosts: int) -> int:
    """Ghost cells in y and z: an even number, and room for the modes of an in-place FFT."""
    return max(ghosts + ghosts % 2, 2)


class Mesh:
    """This rank's slab of a size³ mesh, in a work array.

    `cells` is the real view (planes, size, size) without ghosts. `modes` is the complex view
    (planes, size, size//2 + 1) of the same memory.
    """

    def __init__(self, team: Team, size: int, ghosts: int = 0) -> None:
        self.team = team
        self.size = size
        self.ghosts = ghosts
        self.slabs = team.slabs(size)
        lay_out = self._lay_out_bare if team.backend.wraps_indices else self._lay_out_padded
        self._padded, self.modes, self._margin = lay_out(self.slabs.count)
        self.flat = self._padded.reshape(-1)
        self._planes = self._padded[ghosts:][: self.slabs.count]
        inside = slice(self._margin, self._margin + size)
        _, rows, y_stride = self._padded.shape
        self.cells = self._planes[:, inside, inside]
        origin = (ghosts * rows + self._margin) * y_stride + self._margin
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
        margin = _margin(self.ghosts)
        padded = backend.borrow(padded_shape(size, planes, self.ghosts), backend.real)
        as_complex = padded.view(backend.complex)[self.ghosts :][:planes, margin : margin + size]
        return padded, as_complex[:, :, margin // 2 :][:, :, : size // 2 + 1], margin

    def _lay_out_bare(self, planes: int) -> tuple[Array, Array, int]:
        """Cells and modes are both contiguous. The modes take more room, so they begin earlier."""
        backend = self.team.backend
        size = self.size
        depth = self.size // 2 + 1
        lead = planes * size * (2 * depth - size)
        cells = (planes + 2 * self.ghosts) * size**2
        memory = backend.borrow((lead + cells,), backend.real)
        modes = (
            memory[: 2 * planes * size * depth].view(backend.complex).reshape(planes, size, depth)
        )
        return memory[lead:].reshape(planes + 2 * self.ghosts, size, size), modes, 0

    def clear(self) -> None:
        self.team.backend.for_parts(lambda part: self.flat[part].fill(0), self.flat.size)

    def fold_ghosts(self, depth: int | None = None) -> None:
        """Add the ghost cells to those that they stand for: all, or to that `depth`."""
        depth = self.ghosts if depth is None else depth

        def fold_sides(part: slice) -> None:
            for ghost, image in self._side_ghosts(part, depth):
                np.add(image, ghost, out=image, order="C")

        team = self.team
        backend = self.team.backend
        with team.timed("exchange"):
            for ghost, images, own in self._ghost_planes(depth):
                shape = (len(images), *self._padded.shape[1:])
                arrived = backend.borrow(shape, backend.real)
                team.swap(ghost, [(rank, arrived[n]) for n, (rank, _) in enumerate(images)])
                for plane, image in own + [(arrived[n], to) for n, (_, to) in enumerate(images)]:
                    image += plane
            backend.for_parts(fold_sides, self.slabs.count)

    def fill_ghosts(self) -> None:
        """Give every ghost cell the value of the cell that it stands for."""

        def fill_sides(part: slice) -> None:
            for ghost, image in self._side_ghosts(part, self.ghosts):
                np.positive(image, out=ghost, order="C")

        with self.team.timed("exchange"):
            self.team.backend.for_parts(fill_sides, self.slabs.count)
            for ghost, images, own in self._ghost_planes(self.ghosts):
                self.team.swap(images, ghost)
                for plane, image in own:
                    plane[...] = image

    def _side_ghosts(self, part: slice, ghosts: int) -> Iterator[tuple[Array, Array]]:
        """Strips of ghost cells in y, then in z, each with the cells that it stands for.

        A strip's long side is its last axis. NumPy is three times faster in that order, "C".
        """
        size = self.size
        margin = self._margin
        for planes in (self._planes[part], self._planes[part].swapaxes(1, 2)) if margin else ():
            for start, image in (
                (margin - ghosts, margin - ghosts + size),
                (margin + size, margin),
            ):
                yield planes[:, start : start + ghosts], planes[:, image : image + ghosts]

    def _ghost_planes(
        self, ghosts: int
    ) -> Iterator[tuple[Messages, Messages, list[tuple[Array, Array]]]]:
        """Who must talk to whom for each layer of ghost planes, however thin the slabs are.

        Yields this rank's ghost plane with the rank that owns its image; this rank's planes with
        the ranks that hold ghosts of them; and the pair (ghost, image) if both are on this rank.
        """
        slabs = self.slabs
        me = self.team.comm.rank
        if not slabs.count:
            return
        starts = np.flatnonzero(np.diff(slabs.owners, prepend=-1))
        stops = np.append(starts[1:], self.size)
        layers = [starts - depth for depth in range(1, ghosts + 1)]
        for planes in layers + [stops + depth for depth in range(ghosts)]:
            ghost = self._padded[int(planes[me]) - slabs.start + self.ghosts]
            owners = slabs.owners[planes % self.size]
            images = {
                int(rank): self._planes[int(planes[rank]) % self.size - slabs.start]
                for rank in np.flatnonzero(owners == me)
            }
            own = [(ghost, images.pop(me))] if me in images else []
            yield [] if own else [(int(owners[me]), ghost)], list(images.items()), own
