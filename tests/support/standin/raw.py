"""RawModule: the real CUDA source, compiled for the host by g++."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from .array import inside, ndarray
from .ledger import api, copies, launches, lookups

HEADER = Path(__file__).with_name("cuda_on_host.h")


class CompileException(Exception):
    """As CuPy's, it is no RuntimeError."""


def _use_disk_cache():
    """CuPy makes the folder in any case, and writes there without a guard."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR", Path("~/.cupy/kernel_cache").expanduser()))
    folder.mkdir(parents=True, exist_ok=True)
    if os.environ.get("CUPY_CACHE_IN_MEMORY") != "1":
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(1 << 16))


@cache
def _compile(code, options):
    exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"__global__ void (\w+)", code))
    text = f"{HEADER.read_text()}\n{code}\n{exports}"
    flags = [
        "-Og",  # -O1 takes three times as long to compile
        "-shared",
        "-fPIC",
        "-fno-gnu-unique",
        "-fcf-protection=none",  # lanes change stacks
        *options,
        *os.environ.get("STANDIN_FLAGS", "").split(),
    ]
    folder = Path(tempfile.gettempdir()) / f"pmsim-kernels-{os.getuid()}"
    library = folder / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()}.so"
    if not library.exists():
        folder.mkdir(exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")
        environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
        command = ["g++", *flags, "-x", "c++", "-", "-o", draft]
        result = subprocess.run(
            command, input=text, text=True, capture_output=True, env=environment
        )
        if result.returncode:
            raise CompileException(result.stderr)
        draft.replace(library)
    return ctypes.CDLL(str(library))


class RawModule:
    @api("RawModule")
    def __init__(self, code, options=()):
        assert isinstance(options, tuple)
        _use_disk_cache()
        self._library = _compile(code, options)

    @api("RawModule.get_function")
    def get_function(self, name):
        lookups.append(name)
        return RawKernel(self._library, name)


class RawKernel:
    def __init__(self, library, name):
        self._name, self._launch = name, library[f"{name}_launch"]
        parameters = library[f"{name}_parameters"]
        parameters.restype = ctypes.c_char_p
        self._parameters = parameters().decode().split()

    @api("RawKernel.__call__")
    def __call__(self, grid, block, args):
        limits = (2**31 - 1, 65535, 65535, 1024, 1024, 64)
        fits = all(0 < n <= most for n, most in zip((*grid, *block), limits, strict=True))
        if not fits or np.prod(block) > 1024:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE")
        if (given := list(map(_spelling, args))) != self._parameters:
            raise TypeError(f"{self._name} takes {self._parameters}, but was given {given}")
        launches.append(self._name)
        if self._name == "copy_block":
            copies.append(int(args[0]) * args[3].itemsize)
        values = [
            np.array(inside(arg).ctypes.data, np.uintp)
            if isinstance(arg, ndarray)
            else np.array(arg)
            for arg in args
        ]
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        self._launch((ctypes.c_uint * 6)(*grid, *block), addresses)


def _spelling(argument):
    if isinstance(argument, ndarray) and inside(argument).flags.c_contiguous:
        return "*" + argument.dtype.str[1:]
    return argument.dtype.str[1:] if isinstance(argument, np.generic) else repr(type(argument))
