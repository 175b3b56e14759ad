"""Allocate work arrays from separate pools, so that the GPU holds no more than is predicted.

A CuPy pool cuts any idle block to serve a smaller array. If that array lasts, the mesh no longer
fits its old block and takes a second one. So arrays with different lifetimes do not share a pool.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..operands import Array


class Pools:
    """One pool for work arrays, and one for each large array that lasts beside them.

    All others, such as the particles themselves, stay in CuPy's default pool.
    """

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._pools = {"default": cupy.get_default_memory_pool()}

    def borrow(self, shape: Sequence[int], dtype: DTypeLike, purpose: str = "work") -> Array:
        """An uninitialised array from the pool for that purpose."""
        if purpose not in self._pools:
            self._pools[purpose] = self._cupy.cuda.MemoryPool(partial(self._new_block, purpose))
        shape = tuple(map(int, shape))
        memory = self._pools[purpose].malloc(math.prod(shape) * np.dtype(dtype).itemsize)
        return self._cupy.ndarray(shape, dtype, memory)

    @property
    def total_bytes(self) -> int:
        return sum(pool.total_bytes() for pool in self._pools.values())

    @property
    def idle_bytes(self) -> int:
        return sum(pool.free_bytes() for pool in self._pools.values())

    def release(self) -> None:
        """Give the idle blocks back to the device."""
        for pool in self._pools.values():
            pool.free_all_blocks()

    def _new_block(self, purpose: str, size: int) -> Any:
        """A pool has outgrown its idle blocks. They would only add to the peak, so they go."""
        if purpose == "work":
            self.release()
        else:
            self._pools[purpose].free_all_blocks()
        return self._cupy.cuda.MemoryPointer(self._cupy.cuda.Memory(size), 0)
