"""Compilation of kernels, with a disk cache that many processes can share.

Three names that are private to Numba make this faster: `_nrt`, `_cache` and `_load_overload`. Each
is used only if it is there, and a test fails if one is not.
"""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import PickleError
from typing import Any

import numba
from llvmlite import binding
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.cpu import CPUTargetOptions
from numba.core.runtime import rtsys

from .. import curve, operands

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
if hasattr(CPUTargetOptions, "_nrt"):
    _OPTIONS["_nrt"] = False  # kernels allocate nothing, and threads contend for reference counts
_FINITE_MATH = {"contract", "reassoc", "nsz", "arcp"}  # fast, but NaN and infinity still count


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call."""
    return numba.njit(fastmath=_FINITE_MATH, no_cpython_wrapper=True, **_OPTIONS)(function)


def strict_helper(function: Callable[..., Any]) -> Any:
    """A helper whose arithmetic is never rearranged, so that all callers get the same bits."""
    return numba.njit(fastmath=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def macro(function: Callable[..., Any]) -> Any:
    """A helper that LLVM pastes into its caller, where constant arguments stay constants."""
    options = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(fastmath=_FINITE_MATH, **options)(function)


def kernel(function: Callable[..., Any], *variant: object) -> Any:
    """Compile one variant of a kernel. `variant` must determine its constants and argument types.

    Numba numbers the cached variants of a function in the order that each process meets them, so
    two jobs can overwrite each other's entries. Giving each variant its own name prevents that.
    The name also holds a digest of the kind of CPU, as unlike nodes may share a cache, and of the
    sources, as Numba would miss a change in a helper.
    """
    function.__qualname__ = "-".join(map(str, (function.__name__, *variant, _build_digest())))
    compiled = numba.njit(fastmath=_FINITE_MATH, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # neither the package nor the home directory is writable
        compiled.enable_caching()
        if hasattr(compiled, "_cache"):
            compiled._cache = _ForgivingCache(function)
    return compiled


class _Herald(event.Listener):
    """Says once that kernels are being compiled, as the pause would look like a slow step."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"].py_func
        if function.__module__.startswith("pmsim.") and not self.has_spoken:
            self.has_spoken = True
            words = (
                "compiling kernels for this CPU, for a minute or so in all. Later runs reuse them"
            )
            logging.getLogger("pmsim").info(words, extra={"aside": True})

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Herald())


class _ForgivingCache(FunctionCache):
    """A full quota, a stale handle or a damaged file only costs the time to compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own would first import its whole compiler and SciPy, which takes a second."""
        try:
            if not hasattr(self, "_load_overload"):
                return super().load_overload(signature, context)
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
def _build_digest() -> str:
    sources = [
        *sorted(Path(__file__).parent.glob("*.py")),
        *(Path(str(module.__file__)) for module in (operands, curve)),
    ]
    cpu = [binding.get_host_cpu_name(), numba.config.CPU_NAME, numba.config.CPU_FEATURES]
    with suppress(RuntimeError):  # LLVM cannot list every CPU's features
        cpu.append(binding.get_host_cpu_features().flatten())
    parts = [repr(cpu).encode(), *(path.read_bytes() for path in sources)]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]
