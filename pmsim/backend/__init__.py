"""Arrays, FFTs and kernels on the CPU or a GPU, behind one interface."""

from .base import Backend
from .operands import Array, CellList, Cloud, Filter, PairLaw, Slab, Window

__all__ = ["Array", "Backend", "CellList", "Cloud", "Filter", "PairLaw", "Slab", "Window"]
