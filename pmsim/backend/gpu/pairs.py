"""Drives the CUDA kernels of the pair force: the tree of boxes, the tiles and the kicks."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..base import Backend
from ..operands import SEATS, SLACK, Array, Blocks, PairLaw
from .kernels import WARP, Kernels, compiler_options, fixed_types
from .memory import Pools

FAN = WARP  # boxes in each box of the level above, as in blocks.cuh
TREE_LEVELS = 6  # enough for 2³⁰ blocks
SEARCH_THREADS = 64  # in a thread block: the WARPS of search.cuh
TILE_BYTES = 6  # its source and target, and a bit for each pair
RUN_BYTES = 16
TILES_IN_A_RUN = 32  # in the mean, at the least, if a list is nearly full


class PairKernels:
    """Launches the kernels of blocks.cu and pairs.cu."""

    def __init__(self, backend: Backend, kernels: Kernels, pools: Pools) -> None:
        self.backend = backend
        self.pools = pools
        self._kernels = kernels
        self._types = {"real": backend.real, **fixed_types(backend.real.itemsize)}

    def on_blocks(self, name: str, count: int, *arguments: Any) -> None:
        """Launch a kernel of blocks.cu."""
        options = compiler_options(**self._types)
        self._kernels.launch("blocks", options, name, count, count, *arguments)

    def on_pairs(self, name: str, count: int, terms: int, *arguments: Any) -> None:
        """Launch a kernel of pairs.cu, for a law whose mesh's share has so many terms."""
        options = compiler_options(terms=terms, **self._types)
        self._kernels.launch("pairs", options, name, count, count, *arguments, block=SEARCH_THREADS)

    def drift(self, blocks: Blocks, marks: Array, unwanted: int, ticks: float) -> None:
        """Drift the rank's own blocks, but for those with one value of the marks (uint8)."""
        arguments = *blocks[:2], marks, unwanted, self.backend.real.type(ticks)
        self.on_blocks("drift_blocks", 3 * blocks.own, *arguments)

    def bound(self, blocks: Blocks, ahead: float, out: Array) -> None:
        """Set `out` (blocks, 6), uint32, to each block's `Box` in a drift by `ahead`·Π."""
        ticks = self.backend.real.type(ahead * 2**32)
        self.on_blocks("bound_blocks", len(blocks.taken), *blocks[:2], ticks, out)

    def tree(self, blocks: Blocks, radius: float, ahead: float) -> tuple[Any, ...]:
        """Make the tree of boxes, and return TREE_PARAMETERS of search.cuh."""
        count = len(blocks.taken)
        sizes = [-(-count // FAN**level) for level in reversed(range(TREE_LEVELS))]
        boxes = self.backend.borrow((sum(sizes), 6), np.uint32)
        levels = [boxes[start:end] for start, end in pairwise(np.cumsum([0, *sizes]).tolist())]
        self.bound(blocks, ahead, out=levels[-1])
        for children, parents in pairwise(reversed(levels)):
            self.on_blocks("bound_boxes", len(children), children, parents)
        return boxes, count, np.float32((radius * 2**32 + SLACK) ** 2)

    def kick(
        self,
        name: str,
        threads: int,
        tiles: tuple[Any, ...],
        blocks: Blocks,
        law: PairLaw,
        factor: float,
    ) -> None:
        """Launch a kernel that takes the arguments of its `tiles`, and then KICK_PARAMETERS."""
        real = self.backend.real
        terms = self.backend.from_host([law.softening**2, *law.core, *law.long_range], real)
        scales = map(real.type, (256.0**-real.itemsize / law.reach, factor))
        arguments = *tiles, blocks.positions, terms, *scales, blocks.velocities
        self.on_pairs(name, threads, len(law.long_range), *arguments)


class ListedPairs:
    """The GPU's `ClosePairs`: a list of tiles, with a bit for every pair that counts.

    If the list would be too long, it keeps a copy of the blocks instead, and searches that anew for
    each kick.
    """

    TERMS = 3  # of the inner force: the search needs no law, and so shares that variant's module

    def __init__(
        self, kernels: PairKernels, blocks: Blocks, radius: float, ahead: float, room: float
    ) -> None:
        backend = kernels.backend
        self._kernels = kernels
        tree = kernels.tree(blocks, radius, ahead)
        ticks = 256.0**backend.real.itemsize
        limits = [backend.real.type(value) for value in ((radius * ticks) ** 2, ahead * ticks)]
        # One block of memory serves for either the list or the copy.
        originals = blocks.positions, blocks.velocities, tree[0], blocks.taken
        size = max(int(room), sum(array.nbytes for array in originals))
        memory = kernels.pools.borrow((size,), np.uint8, purpose="close pairs")
        tiles, pairs, runs = _parts_of_a_list(memory[: int(room)])
        totals = backend.xp.zeros(2, np.uint64)
        self.is_close = backend.xp.zeros(len(blocks.taken), np.uint8)
        listed = tiles, pairs, runs, len(tiles), len(runs), totals, self.is_close
        threads = SEATS * blocks.own
        kernels.on_pairs("list_tiles", threads, self.TERMS, *tree, *blocks[:3], *limits, *listed)
        self.tiles, run_count = backend.to_host(totals).tolist()
        self._kicking: tuple[str, int, tuple[Any, ...]]
        if self.tiles <= len(tiles) and run_count <= len(runs):
            self._kicking = "kick_listed", WARP * run_count, (tiles, pairs, runs)
        else:
            positions, velocities, boxes, taken = _copies_in(memory, originals)
            search = boxes, *tree[1:], positions, velocities, taken, *limits
            self._kicking = "kick_unlisted", threads, search

    def drift(self, blocks: Blocks, ticks: float, close: bool) -> None:
        self._kernels.drift(blocks, self.is_close, int(not close), ticks)

    def kick(self, blocks: Blocks, law: PairLaw, factor: float) -> None:
        self._kernels.kick(*self._kicking, blocks, law, factor)


def _parts_of_a_list(memory: Array) -> tuple[Array, Array, Array]:
    """Cut bytes into the tiles, their bits for each pair, and the runs."""
    runs = len(memory) // (RUN_BYTES + TILES_IN_A_RUN * TILE_BYTES)
    tiles = TILES_IN_A_RUN * runs
    rest = memory[RUN_BYTES * runs :]
    return (
        rest[: 4 * tiles].view(np.uint32),
        rest[4 * tiles : TILE_BYTES * tiles].view(np.uint16),
        memory[: RUN_BYTES * runs].view(np.int64).reshape(runs, 2),
    )


def _copies_in(memory: Array, originals: Sequence[Array]) -> Iterator[Array]:
    """Copy arrays into some bytes, one after the other."""
    for array in originals:
        copy = memory[: array.nbytes].view(array.dtype).reshape(array.shape)
        copy[...] = array
        memory = memory[array.nbytes :]
        yield copy
