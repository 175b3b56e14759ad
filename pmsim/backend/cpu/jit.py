"""Compilation of kernels, with a disk cache that many processes can share."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import PickleError
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Kernels allocate nothing, so they can do without reference counts, for which threads contend.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_FINITE_MATH = {"contract", "reassoc", "nsz", "arcp"}  # fast, but NaN and infinity still count


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call."""
    return numba.njit(fastmath=_FINITE_MATH, no_cpython_wrapper=True, **_OPTIONS)(function)


def strict_helper(function: Callable[..., Any]) -> Any:
    """A helper whose arithmetic is never rearranged, so that all callers get the same bits."""
    return numba.njit(fastmath=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def macro(function: Callable[..., Any]) -> Any:
    """A helper that is pasted into its caller, where constant arguments stay constants."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def kernel(function: Callable[..., Any], *variant: object) -> Any:
    """Compile one variant of a kernel. `variant` must determine its constants and argument types.

    Numba numbers the cached variants of a function in the order that each process meets them, so
    two jobs can overwrite each other's entries. Giving each variant its own name prevents that.
    The name also holds a digest of the sources, as Numba would miss a change in a helper.
    """
    function.__qualname__ = "-".join(map(str, (function.__name__, *variant, _source_digest())))
    compiled = numba.njit(fastmath=_FINITE_MATH, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # neither the package nor the home directory is writable
        compiled._cache = _ForgivingCache(function)
    return compiled


class _ForgivingCache(FunctionCache):
    """A full quota, a stale handle or a damaged file only costs the time to compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own would first import its whole compiler and SciPy, which takes a second."""
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling garbage can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, PickleError, EOFError):
            super().save_overload(*arguments)


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
