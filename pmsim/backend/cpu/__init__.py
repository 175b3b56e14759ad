"""The CPU back end: Numba kernels and ducc0's or MKL's FFTs, on a pool of threads."""

from .backend import CpuBackend

__all__ = ["CpuBackend"]
