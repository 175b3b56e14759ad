"""Drives the kernels of the pair force: the tree of boxes, the lists of tiles, and the kicks."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from ..operands import GROUP, SLACK, Array, Blocks, PairLaw
from . import boxes, tiles
from .boxes import NODE, NOWHERE, Search, Tiles, Tree
from .seats import drift_blocks_kernel
from .workspace import CpuArrays

MOST_TASKS = 64  # the more there are, the more tiles lie between two and are looked at twice
SMALLEST_TASK = 8192  # blocks
USUAL_ROOM = 1 << 17  # tiles that are listed at once, which stay in the cache

Batches: TypeAlias = Callable[[int, int], Iterable[Tiles]]
"""A function of a task and a thread, which gives the tiles of that task."""


def flat(blocks: Blocks) -> Blocks:
    """The blocks as the kernels take them."""
    return Blocks(blocks.positions.reshape(-1), blocks.velocities.reshape(-1), *blocks[2:])


def drift_some(backend: CpuArrays, blocks: Blocks, chosen: Array, ticks: float) -> None:
    """Drift the blocks with the chosen numbers (int32) by ticks·Π."""
    drift = partial(drift_blocks_kernel(backend.real), flat(blocks))
    backend.for_parts(lambda part: drift(chosen[part], backend.real.type(ticks)), len(chosen))


def tasks_of(blocks: Blocks) -> list[range]:
    """Runs of blocks for the threads to take. They do not depend on the number of threads."""
    size = max(GROUP * -(-blocks.own // (GROUP * MOST_TASKS)), SMALLEST_TASK)
    return [range(first, min(first + size, blocks.own)) for first in range(0, blocks.own, size)]


class TileFinder:
    """Finds the pairs that come within `radius` in a drift by `ahead`·Π. Both are in boxes."""

    def __init__(self, backend: CpuArrays, blocks: Blocks, radius: float, ahead: float) -> None:
        self.tasks = tasks_of(blocks)
        self.blocks = flat(blocks)
        self._tree = _plant(backend, blocks, ahead)
        self._searches = [_new_search(USUAL_ROOM) for _ in range(backend.threads)]
        self._reach2 = np.float32((radius * 2**32 + SLACK) ** 2)
        self._real = backend.real
        ticks = 256.0**backend.real.itemsize
        self._limits = backend.real.type((radius * ticks) ** 2), backend.real.type(ahead * ticks)

    def batches(self, task: int, thread: int) -> Iterator[Tiles]:
        """The task's tiles whose boxes are near. Each batch takes the memory of the one before."""
        first = self.tasks[task].start
        last = self.tasks[task].stop
        search = self._searches[thread]
        while first < last:
            targets, count = boxes.search_kernel()(self._tree, first, last, self._reach2, search)
            first += targets
            if targets:
                yield _first_of(search.tiles, targets, count)
            else:  # not even one group fits, as in a cluster
                search = _new_search(2 * len(search.tiles.sources))

    def pruned_batches(self, task: int, thread: int) -> Iterator[Tiles]:
        """Those of them in which two particles come near, with a bit for each such pair."""
        for batch in self.batches(task, thread):
            runs, count = tiles.prune_kernel(self._real)(self.blocks, batch, *self._limits)
            if runs:
                yield _first_of(batch, runs, count)


def kick_by(
    backend: CpuArrays,
    batches: Batches,
    blocks: Blocks,
    law: PairLaw,
    factor: float,
    is_pruned: bool,
) -> None:
    """Add the forces of all the tiles to the velocities."""
    real = backend.real
    kick = partial(tiles.kick_kernel(real, len(law.long_range), is_pruned), flat(blocks))
    numbers = tiles.coefficients(law, factor, real)
    tasks = tasks_of(blocks)
    recoils = backend.borrow((backend.threads, tiles.SLOT * (tiles.RECENT + 1)), real)
    recoils.fill(0)

    def kick_task(task: int, thread: int) -> None:
        for batch in batches(task, thread):
            kick(batch, tasks[task].start, numbers, recoils[thread])

    backend.for_tasks(kick_task, len(tasks))


class ListedPairs:
    """The CPU's `ClosePairs`: lists of tiles, each with a bit for every pair that counts.

    A task whose list has no room makes it anew for each kick, from a copy of the blocks. Either way
    gives the same bits.
    """

    def __init__(
        self, backend: CpuArrays, blocks: Blocks, radius: float, ahead: float, room: float
    ) -> None:
        self._backend = backend
        self._finder = TileFinder(backend, blocks, radius, ahead)
        self._lists: dict[int, list[Tiles]] = {}  # by task
        self.is_close = np.zeros(len(blocks.taken), np.uint8)
        counts, sizes = np.zeros((2, len(self._finder.tasks)), np.int64)  # in tiles and kept bytes

        def list_task(task: int, thread: int) -> None:
            self._lists[task] = []
            for batch in self._finder.pruned_batches(task, thread):
                tiles.mark_kernel()(batch, self.is_close)
                counts[task] += len(batch.sources)
                if task in self._lists:
                    self._lists[task].append(Tiles(*(array.copy() for array in batch)))
                    sizes[task] += sum(array.nbytes for array in batch)
                    if sizes.sum() > room:
                        del self._lists[task]
                        sizes[task] = 0

        backend.for_tasks(list_task, len(counts))
        self.tiles = int(counts.sum())
        if len(self._lists) < len(counts):
            self._keep_a_copy(blocks, room, sizes)
        else:
            del self._finder  # with its tree and its buffers
        is_close = self.is_close[: blocks.own].view(bool)
        self._close_blocks = np.flatnonzero(is_close).astype(np.int32)
        self._other_blocks = np.flatnonzero(~is_close).astype(np.int32)

    def _keep_a_copy(self, blocks: Blocks, room: float, sizes: Array) -> None:
        """Drop lists, of these sizes in bytes, until there is room for the copy."""
        while self._lists and sizes.sum() + 2 * blocks.positions.nbytes > room:
            sizes[self._lists.popitem()[0]] = 0
        positions, velocities, taken = (array.copy() for array in blocks[:3])
        self._finder.blocks = flat(Blocks(positions, velocities, taken, blocks.own))

    def _batches(self, task: int, thread: int) -> Iterable[Tiles]:
        is_listed = task in self._lists
        return self._lists[task] if is_listed else self._finder.pruned_batches(task, thread)

    def drift(self, blocks: Blocks, ticks: float, close: bool) -> None:
        chosen = self._close_blocks if close else self._other_blocks
        drift_some(self._backend, blocks, chosen, ticks)

    def kick(self, blocks: Blocks, law: PairLaw, factor: float) -> None:
        kick_by(self._backend, self._batches, blocks, law, factor, is_pruned=True)


def _plant(backend: CpuArrays, blocks: Blocks, ahead: float) -> Tree:
    """Make the tree of the boxes that hold the blocks during a drift by `ahead`·Π."""
    counts = [len(blocks.taken)]  # of each level's boxes
    while counts[-1] > 1 or len(counts) < 3:
        counts.append(max(-(-counts[-1] // GROUP), 1))
    levels = np.cumsum([0, *counts[1:]])
    nodes = backend.borrow((levels[-1] * NODE,), np.uint32)
    tree = Tree(nodes, nodes.view(np.float32), levels)
    last_nodes = tree.widths.reshape(-1, 2, NODE // 2)
    last_nodes[levels[1:] - 1] = [[0], [NOWHERE]]  # which alone may have room to spare

    ticks = backend.real.type(ahead * 2**32)
    leaves = partial(boxes.leaves_kernel(backend.real), flat(blocks), ticks, tree)
    backend.for_parts(lambda part: leaves(part.start, part.stop), counts[0])

    def bound(level: int, part: slice) -> None:
        boxes.parents_kernel()(tree, level, part.start, part.stop)

    for level, count in enumerate(counts[1:-1] if blocks.own else []):
        backend.for_parts(partial(bound, level), count)
    return tree


def _new_search(room: int) -> Search:
    targets, ends = np.empty((2, room // 8), np.int32)
    found = Tiles(targets, ends, np.empty(room, np.uint32), np.empty(room, np.uint16))
    stride = room // GROUP + GROUP  # not a power of two, or the rows would evict each other
    return Search(np.empty(room // 64, np.uint32), np.zeros(7 * stride, np.uint32), found)


def _first_of(batch: Tiles, runs: int, count: int) -> Tiles:
    return Tiles(
        batch.targets[:runs], batch.ends[:runs], batch.sources[:count], batch.lanes[:count]
    )
