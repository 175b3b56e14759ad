"""Arrays, FFTs and kernels on the CPU or a GPU, behind one interface."""

from .base import Backend
from .operands import Array, Blocks, CellList, Filter, PairLaw, ParticleSet, Slab, Window

__all__ = [
    "Array",
    "Backend",
    "Blocks",
    "CellList",
    "Filter",
    "PairLaw",
    "ParticleSet",
    "Slab",
    "Window",
]
