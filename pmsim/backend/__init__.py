"""Arrays, FFTs and kernels on the CPU or a GPU, behind one interface."""

from .base import Backend
from .operands import Array, CellList, Clusters, Filter, PairLaw, ParticleSet, Slab, Window

__all__ = [
    "Array",
    "Backend",
    "CellList",
    "Clusters",
    "Filter",
    "PairLaw",
    "ParticleSet",
    "Slab",
    "Window",
]
