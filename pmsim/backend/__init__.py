"""Arrays, FFTs and kernels on the CPU or a GPU, behind one interface."""

from .base import Backend
from .operands import Array, Cloud, Filter, Slab, Window

__all__ = ["Array", "Backend", "Cloud", "Filter", "Slab", "Window"]
