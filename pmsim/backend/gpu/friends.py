"""Drives the CUDA kernels of the halo finder."""

from typing import Any

import numpy as np

from ..base import Backend
from ..operands import (
    FEWEST_INNER,
    MOST_SHRINKS,
    PADDING,
    SHRINKING,
    TRACERS,
    Array,
    CellList,
    Linking,
    Members,
    Structure,
    ranks_of_radii,
)
from .kernels import WARP, Kernels, compiler_options, fixed_types

STRUCTURE = {  # the variants of structure.cu
    "tracers": TRACERS,
    "shrinking": SHRINKING,
    "most_shrinks": MOST_SHRINKS,
    "fewest_inner": FEWEST_INNER,
}


class CellKernels:
    """Launches the kernels of friends.cu on one list of cells."""

    def __init__(self, backend: Backend, kernels: Kernels, cells: CellList) -> None:
        self._backend = backend
        self._kernels = kernels
        self._cells = cells
        slots = backend.from_host(cells.slots, np.int32)
        self._parameters = *cells.positions, cells.starts, slots, len(cells.slots)

    def link(self, order: Array, linking: Linking) -> Array:
        """Do as `Backend.link_friends`."""
        count = len(order)
        self._sort_columns(order)
        parents, after = (self._backend.borrow((count,), np.int32) for _ in range(2))
        self._launch("plant_trees", count, *self._parameters, int(linking.cliques), parents, after)
        lengths = float(linking.length2), linking.step, linking.reach
        self._launch("join_friends", count, *self._parameters, *lengths, parents, after)
        roots = after
        self._launch("find_roots", count, parents, roots)
        return roots

    def within(
        self, centres: np.ndarray, radii: np.ndarray, cursors: np.ndarray, out: np.ndarray
    ) -> None:
        """Do as `Backend.within_spheres`."""
        backend = self._backend
        first, last = self._cells.own
        spheres = backend.from_host(centres, np.uint64), backend.from_host(radii, np.float64)
        advanced = backend.from_host(cursors, np.uint64)
        found = backend.borrow(out.shape, np.float32)
        arguments = *self._parameters, last - first, *spheres, PADDING, advanced, len(out), found
        self._launch("within_spheres", WARP * len(radii), *arguments)
        cursors[:] = backend.to_host(advanced)
        out[:] = backend.to_host(found)

    def _sort_columns(self, order: Array) -> None:
        places = self._backend.borrow(order.shape, np.int32)
        self._launch("places_in_columns", len(order), *self._parameters, places)
        for values in (*self._cells.positions, order):
            unsorted = self._backend.borrow(values.shape, values.dtype)
            unsorted[...] = values
            self._backend.put(unsorted, places, values)
            del unsorted  # so that the next can have its memory

    def _launch(self, name: str, count: int, *arguments: Any) -> None:
        options = compiler_options(**fixed_types(8))
        self._kernels.launch("friends", options, name, count, count, *arguments)


def measure_structure(backend: Backend, kernels: Kernels, members: Members) -> Structure:
    """Do as `Backend.measure_structure`."""
    sizes = np.diff(backend.to_host(members.starts))
    empty = Structure.empty(len(sizes))
    empty.radii[sizes > 0] = ranks_of_radii(sizes[sizes > 0])
    results = [backend.from_host(values, values.dtype) for values in empty]
    options = compiler_options(**STRUCTURE)
    threads = WARP * len(sizes)
    arguments = threads, *members, len(members.ids), empty.radii.shape[1], *results
    kernels.launch("structure", options, "measure_structure", threads, *arguments)
    return Structure(*map(backend.to_host, results))
