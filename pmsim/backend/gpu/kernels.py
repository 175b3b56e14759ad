"""Compiles and launches the CUDA kernels."""

from importlib.resources import files
from typing import Any

import numpy as np

WARP = 32  # threads that work in step
THREADS = 256  # in a usual block
HEADERS = {"clusters": ["clusters"], "pairs": ["clusters", "search"]}  # which follow common.cuh
C_TYPES = {
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    np.dtype(np.int32): "int",
    np.dtype(np.uint32): "unsigned",
    np.dtype(np.int64): "Index",
    np.dtype(np.uint64): "Bits",
}

Threads = int | tuple[int, int, int]
"""A number of threads, or those along CUDA's three axes, of which the first is the fastest."""


def source(name: str) -> str:
    headers = [f"{header}.cuh" for header in ("common", *HEADERS.get(name, ()))]
    parts = (files(__package__) / file for file in (*headers, f"{name}.cu"))
    return "".join(part.read_text(encoding="utf-8") for part in parts)


def compiler_options(**variant: Any) -> tuple[str, ...]:
    values = {key.upper(): C_TYPES.get(value, value) for key, value in variant.items()}
    return ("-std=c++17", *(f"-D{key}={value}" for key, value in values.items()))


def fixed_types(itemsize: int) -> dict[str, np.dtype]:
    """The variants FIXED and SIGNED, for positions of so many bytes."""
    return {"fixed": np.dtype(f"u{itemsize}"), "signed": np.dtype(f"i{itemsize}")}


class Kernels:
    """CuPy keeps compiled modules on disk; this keeps them loaded."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._modules: dict[tuple[str, ...], Any] = {}
        self._kernels: dict[tuple[str, ...], Any] = {}

    def launch(
        self,
        file: str,
        options: tuple[str, ...],
        name: str,
        threads: Threads,
        *arguments: Any,
        block: Threads = THREADS,
    ) -> None:
        """Launch at least so many threads, in blocks of the given shape.

        Python's int is passed as int64 and its float as float64. NumPy's keep their type.
        """
        key = (file, *options)
        if key not in self._modules:
            self._modules[key] = self._cupy.RawModule(code=source(file), options=options)
        if (*key, name) not in self._kernels:
            self._kernels[*key, name] = self._modules[key].get_function(name)
        typed = tuple(
            np.int64(value)
            if type(value) is int
            else np.float64(value)
            if type(value) is float
            else value
            for value in arguments
        )
        block = _on_three_axes(block)
        grid = tuple(-(-n // each) for n, each in zip(_on_three_axes(threads), block, strict=True))
        if all(grid):
            self._kernels[*key, name](grid, block, typed)


def _on_three_axes(threads: Threads) -> tuple[int, int, int]:
    return threads if isinstance(threads, tuple) else (threads, 1, 1)
