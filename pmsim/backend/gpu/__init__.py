"""The GPU back end: CUDA kernels and cuFFT, through CuPy."""

from .backend import GpuBackend

__all__ = ["GpuBackend"]
