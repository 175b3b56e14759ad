"""Compiles the C parts on first use, and keeps them in a cache outside the source folder."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from . import ptx2c

SOURCES = Path(__file__).parent
CUDA_VERSION = 12090  # The runtime and the driver both claim to be CUDA 12.9.
FLAGS = ("-shared", "-fPIC", "-std=gnu11", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off")


@cache
def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pmsim-emulator"
    return Path(os.environ.get("EMU_CACHE") or usual).absolute()


@cache
def _products() -> Path:
    """Each state of the sources that the products depend on has a folder of its own."""
    files = [*SOURCES.glob("*.[ch]"), SOURCES / "cufft.map", Path(__file__), Path(ptx2c.__file__)]
    folder = cache_folder() / _digest(*(file.read_text() for file in sorted(files)))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:20]


def _library(name: str, *arguments: str | Path) -> ctypes.CDLL:
    """A library appears whole or not at all, so that several ranks may build it at once."""
    target = _products() / name
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            draft = Path(scratch) / name
            command = [os.environ.get("EMU_CC", "gcc"), *FLAGS, f"-I{SOURCES}", *arguments]
            subprocess.run([*command, f"-Wl,-soname,{name}", "-lm", "-o", draft], check=True)
            draft.replace(target)
    return ctypes.CDLL(str(target))


@cache
def runtime() -> ctypes.CDLL:
    sources = SOURCES / "runtime.c", SOURCES / "grid.c"
    library = _library("libemu.so", "-O2", "-pthread", f"-DCUDA_VERSION={CUDA_VERSION}", *sources)
    library.is_on_current_device.argtypes = ctypes.c_void_p, ctypes.c_size_t
    library.is_on_current_device.restype = ctypes.c_bool
    return library


@cache
def cufft() -> ctypes.CDLL:
    """Once this is loaded under cuFFT's name, CuPy looks for no other."""
    script = f"-Wl,--version-script={SOURCES / 'cufft.map'}"
    return _library("libcufft.so.11", "-O2", script, SOURCES / "cufft.c", runtime()._name)


def kernel(ptx: str, name: str) -> ctypes.CDLL:
    """The PTX and its translation stay in the cache too, for anyone who wants to read them."""
    stem = _products() / f"{name[:40]}-{_digest(ptx, name)}"
    source, library = Path(f"{stem}.c"), Path(f"{stem}.so")
    if not library.exists():
        _write(Path(f"{stem}.ptx"), ptx)
        _write(source, ptx2c.translate(ptx, name))
    return _library(
        library.name, "-O1", "-fno-math-errno", "-Wno-overflow", source, runtime()._name
    )


def _write(path: Path, text: str) -> None:
    with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
        draft.write(text)
    Path(draft.name).replace(path)
