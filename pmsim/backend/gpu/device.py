"""Finds this rank's GPU."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError

_OTHERWISE = 'or set compute.device = "cpu".'
CACHE_BYTES = 16 << 20  # room for all the compiled kernels


class Device(NamedTuple):
    cupy: Any
    number: int  # among the visible GPUs
    description: str
    uuid: bytes  # the same for all processes that use this GPU


def open_device(node_rank: int) -> Device:
    """Make one of the visible GPUs current.

    CUDA numbers only the devices in CUDA_VISIBLE_DEVICES. If SLURM shows each rank its own GPU,
    that is device 0 for all of them; if it shows them all, each rank of the node takes the next.
    """
    _guard_kernel_cache()
    keep_jax_from_filling_the_gpu()
    try:
        import cupy
    except ImportError:
        raise InputError(
            f"the GPU back end needs CuPy. Install the `cuda12` or `cuda13` extra, {_OTHERWISE}"
        ) from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        if count:
            number = node_rank % count
            cupy.cuda.Device(number).use()
            properties = cupy.cuda.runtime.getDeviceProperties(number)
            description = f"GPU {number} ({properties['name'].decode()})"
            return Device(cupy, number, description, uuid=properties["uuid"])
        cause = "no device is visible"
    except (RuntimeError, OSError, ImportError) as error:
        cause = str(error).splitlines()[0]
    raise InputError(
        f"CuPy finds no usable GPU: {cause}. Check the NVIDIA driver, CUDA_VISIBLE_DEVICES and "
        f"the GPUs that the job asked for, {_OTHERWISE}"
    )


def keep_jax_from_filling_the_gpu() -> None:
    """Unless it is told otherwise, JAX for CUDA takes 75% of the device at its first operation."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _guard_kernel_cache() -> None:
    """CuPy makes its cache's folder on import, and fails if it cannot write there."""
    try:
        folder = Path(os.environ.get("CUPY_CACHE_DIR") or Path.home() / ".cupy" / "kernel_cache")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as trial:
            os.posix_fallocate(trial.fileno(), 0, CACHE_BYTES)
    except (OSError, RuntimeError, AttributeError):  # that only costs the time to compile
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.curdir)


def require_toolkit(try_out: Callable[[], None]) -> None:
    """The driver alone lets CuPy find a device. Compiling and transforming take more libraries."""
    try:
        try_out()
    except Exception as error:  # CuPy's CompileException is no more than that
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        raise InputError(
            f"CuPy finds the GPU, but cannot compile or transform ({cause}). Load your site's CUDA "
            f"module, or install the `ctk` extra of CuPy 14 or later, {_OTHERWISE}"
        ) from None
