"""Finds this rank's GPU."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from ...errors import InputError

_OTHERWISE = 'or set compute.device = "cpu".'


def open_device(node_rank: int) -> tuple[Any, Any, str]:
    """Make one of the visible GPUs current. Returns CuPy, its SciPy-like FFTs and the GPU's name.

    CUDA numbers only the devices in CUDA_VISIBLE_DEVICES. If SLURM shows each rank its own GPU,
    that is device 0 for all of them; if it shows them all, each rank of the node takes the next.
    """
    try:
        import cupy
    except ImportError:
        raise InputError(
            f"the GPU back end needs CuPy. Install the `cuda12` or `cuda13` extra, {_OTHERWISE}"
        ) from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        if count:
            cupy.cuda.Device(node_rank % count).use()
            name = cupy.cuda.runtime.getDeviceProperties(node_rank % count)["name"]
            return (
                cupy,
                import_module("cupyx.scipy.fft"),
                f"GPU {node_rank % count} ({name.decode()})",
            )
        cause = "no device is visible"
    except (RuntimeError, OSError, ImportError) as error:
        cause = str(error).splitlines()[0]
    raise InputError(
        f"CuPy finds no usable GPU: {cause}. Check the NVIDIA driver, CUDA_VISIBLE_DEVICES and "
        f"the GPUs that the job asked for, {_OTHERWISE}"
    )


def require_toolkit(try_out: Callable[[], None]) -> None:
    """The driver alone lets CuPy find a device. Compiling and transforming take more libraries."""
    try:
        try_out()
    except (RuntimeError, OSError, ImportError) as error:
        raise InputError(
            f"CuPy finds the GPU, but not NVRTC or cuFFT: {str(error).splitlines()[0]}. Load your "
            f"site's CUDA module or install CuPy's `ctk` extra, {_OTHERWISE}"
        ) from None
