"""Compiles and launches the CUDA kernels."""

from importlib.resources import files
from typing import Any

import numpy as np

THREADS = 256  # in a block
C_TYPES = {
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    np.dtype(np.int32): "int",
    np.dtype(np.uint32): "unsigned",
    np.dtype(np.int64): "Index",
    np.dtype(np.uint64): "Bits",
}


def source(name: str) -> str:
    parts = (files(__package__) / file for file in ("warp.cuh", "fixed.cuh", f"{name}.cu"))
    return "".join(part.read_text(encoding="utf-8") for part in parts)


def compiler_options(**variant: Any) -> tuple[str, ...]:
    values = {key.upper(): C_TYPES.get(value, value) for key, value in variant.items()}
    return ("-std=c++17", *(f"-D{key}={value}" for key, value in values.items()))


def fixed_types(itemsize: int) -> dict[str, np.dtype]:
    """The variants of fixed.cuh, for positions of so many bytes."""
    return {"fixed": np.dtype(f"u{itemsize}"), "signed": np.dtype(f"i{itemsize}")}


class Kernels:
    """CuPy keeps compiled modules on disk; this keeps them loaded."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._modules: dict[tuple[str, ...], Any] = {}
        self._kernels: dict[tuple[str, ...], Any] = {}

    def launch(
        self, file: str, options: tuple[str, ...], name: str, threads: int, *arguments: Any
    ) -> None:
        """Python's int is passed as int64 and its float as float64. NumPy's keep their type."""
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
        if threads:
            self._kernels[*key, name]((-(-threads // THREADS),), (THREADS,), typed)
