"""Runs the GPU back end without a GPU. `cupy` here is a strict stand-in for the real one."""

from functools import cache


@cache
def real_gpu_present():
    try:
        import cupy

        return cupy.cuda.runtime.getDeviceCount() > 0
    except (ImportError, RuntimeError):
        return False


def modules():
    """What must be in sys.modules."""
    from . import cufft, cupy

    return {"cupy": cupy, "pmsim.backend.gpu.cufft": cufft}
