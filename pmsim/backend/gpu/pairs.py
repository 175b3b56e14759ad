"""Drives the CUDA kernels of the pair force: the tree of boxes, the tiles and the kicks."""

from itertools import pairwise
from typing import Any

import numpy as np

from ..base import Backend
from ..operands import SEATS, SLACK, Array, Blocks, PairLaw
from .kernels import Kernels, compiler_options, fixed_types

FAN = 4  # boxes in each box of the level above, as in pairs.cu
TILE_BYTES = 6  # its source, and a bit for each pair
USUAL_TERMS = 3  # of the inner force: the kernels that need no law share its variant


class PairKernels:
    """Launches the kernels of pairs.cu."""

    def __init__(self, backend: Backend, kernels: Kernels) -> None:
        self.backend = backend
        self._kernels = kernels

    def launch(self, name: str, count: int, *arguments: Any, terms: int = USUAL_TERMS) -> None:
        real = self.backend.real
        options = compiler_options(real=real, terms=terms, **fixed_types(real.itemsize))
        self._kernels.launch("pairs", options, name, count, count, *arguments)

    def drift(self, blocks: Blocks, marks: Array, unwanted: int, ticks: float) -> None:
        """Drift the rank's own blocks, but for those with one value of the marks (uint8)."""
        arguments = *blocks[:2], marks, unwanted, self.backend.real.type(ticks)
        self.launch("drift_blocks", 3 * SEATS * blocks.own, *arguments)

    def boxes(self, blocks: Blocks, ahead: float, room: int) -> tuple[Array, Array]:
        """The centres and half-widths (room, 3) of the blocks in a drift by `ahead`·Π."""
        centres = self.backend.borrow((room, 3), np.uint32)
        widths = self.backend.borrow((room, 3), np.float32)
        ticks = self.backend.real.type(ahead * 2**32)
        self.launch("bound_blocks", 3 * len(blocks.taken), *blocks[:2], ticks, centres, widths)
        return centres, widths

    def search(self, blocks: Blocks, radius: float, ahead: float) -> tuple[Any, ...]:
        """Make the tree of boxes. Returns SEARCH_PARAMETERS of pairs.cu, from the tree's on."""
        counts = [len(blocks.taken)]  # of each level's boxes
        while counts[-1] > 1:
            counts.append(-(-counts[-1] // FAN))
        levels = np.cumsum([0, *counts]).tolist()
        boxes = self.boxes(blocks, ahead, room=levels[-1])
        for span, parents in zip(pairwise(levels), counts[1:], strict=False):
            self.launch("bound_boxes", 3 * parents, *span, *boxes)
        tree = *boxes, self.backend.from_host(levels, np.int32), len(counts) - 1
        ticks = 256.0**self.backend.real.itemsize
        limits = map(self.backend.real.type, ((radius * ticks) ** 2, ahead * ticks))
        return *tree, np.float32((radius * 2**32 + SLACK) ** 2), *limits

    def kick(
        self, name: str, tiles: tuple[Any, ...], blocks: Blocks, law: PairLaw, factor: float
    ) -> None:
        """Launch a kernel that takes the arguments of its `tiles`, and then KICK_PARAMETERS."""
        real = self.backend.real
        terms = self.backend.from_host([law.softening**2, *law.core, *law.long_range], real)
        scales = map(real.type, (256.0**-real.itemsize / law.reach, factor))
        arguments = *tiles, blocks.positions, terms, *scales, blocks.velocities
        self.launch(name, blocks.own, *arguments, terms=len(law.long_range))


class ListedPairs:
    """The GPU's `ClosePairs`: each block's tiles, with a bit for every pair that counts.

    If the list would be too long, it keeps a copy of the blocks instead, and searches that anew for
    each kick.
    """

    def __init__(
        self, kernels: PairKernels, blocks: Blocks, radius: float, ahead: float, room: float
    ) -> None:
        backend = kernels.backend
        xp = backend.xp
        search = kernels.search(blocks, radius, ahead)
        counts = xp.zeros(blocks.own + 1, np.int32)
        self.is_close = xp.zeros(len(blocks.taken), np.uint8)
        kernels.launch("count_tiles", blocks.own, *blocks[:3], *search, counts[1:], self.is_close)
        starts = xp.cumsum(counts, dtype=np.int64)
        self.tiles = int(starts[-1])
        self._kernels = kernels
        if TILE_BYTES * self.tiles + starts.nbytes > room:
            self._kicking = "kick_found", (*(array.copy() for array in blocks[:3]), *search)
        else:
            listed = starts, *(backend.borrow((self.tiles,), kind) for kind in ("i4", "u2"))
            kernels.launch("list_tiles", blocks.own, *blocks[:3], *search, *listed)
            self._kicking = "kick_listed", listed

    def drift(self, blocks: Blocks, ticks: float, close: bool) -> None:
        self._kernels.drift(blocks, self.is_close, int(not close), ticks)

    def kick(self, blocks: Blocks, law: PairLaw, factor: float) -> None:
        self._kernels.kick(*self._kicking, blocks, law, factor)
