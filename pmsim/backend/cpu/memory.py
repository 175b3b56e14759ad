"""Reuse the memory of work arrays, since touching fresh pages costs as much as a deposit."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

LINE = 64  # bytes
ROOMY = 4  # a block serves requests down to this fraction of its size


class Recycler:
    """Lends out blocks of bytes. A block comes back only when the last view of it is gone.

    So two live arrays can never share memory, whoever asked for them.
    """

    def __init__(self) -> None:
        self._idle: list[np.ndarray] = []
        self._lent: dict[int, int] = {}  # the bytes in use, by the identity of each block
        self._shared: _SharedBlock | None = None

    @contextmanager
    def sharing(self, least: int) -> Iterator[None]:
        """Within this context, cut loans from the largest idle block for as long as they fit.

        If that has fewer than `least` bytes, a larger one takes its place.
        """
        outer = self._shared
        size = max([least, *(block.size * 8 // 9 for block in self._idle)])
        if size and not outer:
            self._shared = _SharedBlock(self.borrow(size))
        try:
            yield
        finally:
            self._shared = outer

    def borrow(self, size: int) -> np.ndarray:
        """Lend `size` uninitialised bytes."""
        loan = self._shared.cut(size) if self._shared else None
        if loan is not None:
            return loan
        fits = [(b.size, n) for n, b in enumerate(self._idle) if size <= b.size <= ROOMY * size]
        block = self._idle.pop(min(fits)[1]) if fits else self._new_block(size)
        if size == max(self._lent.values(), default=0):
            # Two of the largest array, a mesh, are a run's peak. Idle buffers must not add to it.
            self._idle[:] = [b for b in self._idle if b.size >= size // ROOMY]
        loan = np.frombuffer(block.data, np.uint8, size)  # every view keeps this array alive
        self._lent[id(block)] = size
        weakref.finalize(loan, self._take_back, block).atexit = False
        return loan

    def _take_back(self, block: np.ndarray) -> None:
        del self._lent[id(block)]
        self._idle.append(block)

    def release(self) -> None:
        """Give the idle blocks back to the system."""
        self._idle.clear()

    def _new_block(self, size: int) -> np.ndarray:
        self._idle[:] = [b for b in self._idle if not size // ROOMY <= b.size < size]  # outgrown
        # Untouched pages cost nothing, and the slack spares a slightly larger request new ones.
        return aligned(size + size // 8)


class _SharedBlock:
    def __init__(self, whole: np.ndarray) -> None:
        self._whole = whole
        self._ends: dict[int, int] = {}  # of the parts in use, by their start

    def cut(self, size: int) -> np.ndarray | None:
        """Cut a loan from the first gap that is wide enough."""
        start = 0
        for taken, end in [*sorted(self._ends.items()), (self._whole.size, 0)]:
            if start + size <= taken:
                loan = np.frombuffer(self._whole.data, np.uint8, size, start)
                self._ends[start] = start + size + -size % LINE
                weakref.finalize(loan, self._ends.pop, start).atexit = False
                return loan
            start = end
        return None


def aligned(size: int) -> np.ndarray:
    """New bytes that begin on a cache line. MKL's last bits may depend on that."""
    block = np.empty(size + LINE, np.uint8)
    start = -block.ctypes.data % LINE
    return block[start : start + size]
