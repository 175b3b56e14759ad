"""Moves data between x-slabs and blocks in which x is whole.

The transposed array never has to exist: a few rows at a time go to their owner, who can transform
them along x, use them and send them back while they are still in the cache.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..backend import Array, Filter
from ..parallel.slabs import clip, length, rows_per_round
from ..parallel.team import Team


class Round(NamedTuple):
    """One round of a transpose. All ranks go through the same rounds."""

    rows: slice  # this rank's rows, as indices of the whole array
    local: slice  # the same, counted from this rank's first row
    everyones: list[slice]


class Transpose:
    """The transposes of a complex array (x, rows, depth), of which each rank holds an x-slab.

    A round moves up to `blocks` of the back end's block size.
    """

    def __init__(self, team: Team, shape: tuple[int, int, int], blocks: int = 1) -> None:
        self.team = team
        self.shape = shape
        self.planes = team.slabs(shape[0])
        self.rows = team.slabs(shape[1])
        row_bytes = shape[0] * shape[2] * team.backend.complex.itemsize
        self.step = rows_per_round(self.rows.thickest, row_bytes, blocks * team.backend.block_bytes)

    def rounds(self) -> Iterator[Round]:
        slabs = [self.rows.of(rank) for rank in range(self.rows.ranks)]
        for done in range(0, self.rows.thickest, self.step):
            everyones = [clip(slab.start + done, self.step, slab.stop) for slab in slabs]
            yield Round(
                everyones[self.rows.rank], clip(done, self.step, self.rows.count), everyones
            )

    def block(self, round: Round) -> Array:
        """A work array for this rank's rows of one round."""
        backend = self.team.backend
        shape = (self.shape[0], length(round.rows), self.shape[2])
        return backend.borrow(shape, backend.complex)

    def collect(self, slab: Array, round: Round) -> Array:
        """This rank's rows of every plane, as a block (x, rows, depth)."""
        block = self.block(round)
        copy = self.team.backend.copy
        with self.team.timed("transpose"):
            packed, pieces = self._messages(block, round)
            for rank, message in packed:
                copy(slab[:, round.everyones[rank]], message)
            self.team.swap(packed, pieces)
            copy(slab[:, round.rows], block[self.planes.local])
        return block

    def distribute(self, block: Array, round: Round, slab: Array) -> None:
        """Send a block's rows back to the slabs, which reverses `collect`."""
        copy = self.team.backend.copy
        with self.team.timed("transpose"):
            packed, pieces = self._messages(block, round)
            self.team.swap(pieces, packed)
            copy(block[self.planes.local], slab[:, round.rows])
            for rank, message in packed:
                copy(message, slab[:, round.everyones[rank]])

    def convolve(self, slab: Array, results: Sequence[tuple[Filter, Array]]) -> None:
        """Filter along x as `Backend.convolve` does, for arrays in slabs."""
        backend = self.team.backend
        if self.rows.ranks == 1:
            return backend.convolve(slab, 0, results)
        for round in self.rounds():
            blocks = [self.block(round) for _ in results[1:]]
            blocks.append(self.collect(slab, round))
            filters = [filter.skipping(round.rows.start) for filter, _ in results]
            backend.convolve(blocks[-1], 0, list(zip(filters, blocks, strict=True)))
            for block, (_, target) in zip(blocks, results, strict=True):
                self.distribute(block, round, target)

    def _messages(self, block: Array, round: Round) -> tuple[list, list]:
        """A buffer for each other rank's rows of our planes, and that rank's planes of our rows."""
        backend = self.team.backend
        ranks = self.rows.ranks
        me = self.rows.rank
        planes = self.planes.count
        depth = self.shape[2]
        room = backend.borrow((ranks - 1, planes * self.step * depth), backend.complex)
        packed = []
        pieces = []
        for n in range(ranks - 1):
            rank = (me + 1 + n) % ranks  # not everyone starts with rank 0
            rows = length(round.everyones[rank])
            packed.append((rank, room[n, : planes * rows * depth].reshape(planes, rows, depth)))
            pieces.append((rank, block[self.planes.of(rank)]))
        return packed, pieces
