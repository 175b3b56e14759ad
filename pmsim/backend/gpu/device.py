"""Finds this rank's GPU."""

from typing import Any

from ...errors import InputError

_OTHERWISE = 'or set compute.device = "cpu".'


def open_device(node_rank: int) -> tuple[Any, str]:
    """Make one of the visible GPUs current. Returns CuPy and the GPU's name.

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
            return cupy, f"GPU {node_rank % count} ({name.decode()})"
        cause = "no device is visible"
    except (RuntimeError, OSError) as error:
        cause = str(error).splitlines()[0]
    raise InputError(
        f"CuPy finds no usable GPU: {cause}. Check the NVIDIA driver, CUDA_VISIBLE_DEVICES and "
        f"the GPUs that the job asked for, {_OTHERWISE}"
    )
