"""Puts the emulator between CuPy and CUDA.

CuPy reaches CUDA through two Cython modules of `cuda.bindings`. Each exports a table of capsules
that hold C function pointers, and CuPy copies those pointers when it is imported. So it is enough
to change the capsules first. NVRTC has a table of its own, which is left alone.
"""

import ctypes
import os
import sys
import traceback
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_void_p

from . import build, cufft

MAX_DEVICES = 16  # This must equal the constant in runtime.h.
INVALID_VALUE = 1
NEED_NO_DRIVER = ("cudaGetErrorName", "cudaGetErrorString")
ATTRIBUTES = {
    "ComputeCapabilityMajor": 8,
    "ComputeCapabilityMinor": 0,
    "MaxThreadsPerBlock": 1024,
    "MaxBlockDimX": 1024,
    "MaxBlockDimY": 1024,
    "MaxBlockDimZ": 64,
    "MaxGridDimX": 2**31 - 1,
    "MaxGridDimY": 65535,
    "MaxGridDimZ": 65535,
    "MaxSharedMemoryPerBlock": 48 << 10,
    "MultiProcessorCount": 1,
    "UnifiedAddressing": 1,
    "WarpSize": 32,
}

_callbacks = []  # C holds pointers to these, so they must never be collected.


def install() -> None:
    if "cupy_backends.cuda.api.runtime" in sys.modules:
        raise RuntimeError("the emulator must be imported before CuPy.")
    # CUB's and Thrust's kernels come ready compiled, so only CuPy's own can be translated.
    os.environ["CUPY_ACCELERATORS"] = ""
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ.setdefault("CUPY_CACHE_DIR", str(build.cache_folder() / "cupy"))

    runtime = build.runtime()
    c_int.in_dll(runtime, "device_count").value = _device_count()
    c_size_t.in_dll(runtime, "device_bytes").value = _device_bytes()
    translate = _callback(_translate, None, c_void_p, c_char_p, c_char_p)
    c_void_p.in_dll(runtime, "translate").value = translate
    arguments = POINTER(cufft.Plan), c_void_p, c_void_p, c_int
    transform = _callback(cufft.transform, cufft.EXEC_FAILED, c_int, *arguments)
    c_void_p.in_dll(build.cufft(), "transform").value = transform
    _redirect_calls(runtime)

    if os.environ.get("EMU_EXACT"):
        import cupy

        cupy.cuda.set_allocator(None)


def _redirect_calls(runtime: ctypes.CDLL) -> None:
    from cuda.bindings import cydriver, cyruntime

    in_python = {
        "cudaDeviceGetAttribute": _callback(
            _attribute, INVALID_VALUE, c_int, POINTER(c_int), c_int, c_int
        ),
        "cudaGetDeviceProperties": _callback(_properties, INVALID_VALUE, c_int, c_void_p, c_int),
    }
    set_pointer = ctypes.PYFUNCTYPE(c_int, ctypes.py_object, c_void_p)(
        ("PyCapsule_SetPointer", ctypes.pythonapi)
    )
    for name, capsule in (cyruntime.__pyx_capi__ | cydriver.__pyx_capi__).items():
        if name not in NEED_NO_DRIVER:
            in_c = getattr(runtime, name, runtime.unsupported)
            set_pointer(capsule, in_python.get(name) or ctypes.cast(in_c, c_void_p))


def _callback(function, on_error, result_type, *argument_types) -> int:
    """Returns an address that C can call. An exception is printed, and gives `on_error`."""

    def guarded(*arguments):
        try:
            return function(*arguments)
        except BaseException:
            traceback.print_exc()
            return on_error

    _callbacks.append(ctypes.CFUNCTYPE(result_type, *argument_types)(guarded))
    return ctypes.cast(_callbacks[-1], c_void_p).value


def _translate(ptx: bytes, name: bytes) -> int:
    library = build.kernel(ptx.decode(), name.decode())
    return ctypes.addressof(ctypes.c_char.in_dll(library, "kernel"))


def _device_count() -> int:
    count = int(os.environ.get("EMU_DEVICES", "1"))
    if not 0 <= count <= MAX_DEVICES:
        raise ValueError(f"EMU_DEVICES must be from 0 to {MAX_DEVICES}.")
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        return count
    return len({word for word in visible.split(",") if word.isdigit() and int(word) < count})


def _device_bytes() -> int:
    return int(float(os.environ.get("EMU_MEMORY_GIB", "16")) * 2**30)


def _attribute(value, attribute: int, device: int) -> int:
    from cuda.bindings.runtime import cudaDeviceAttr

    value[0] = ATTRIBUTES.get(cudaDeviceAttr(attribute).name.removeprefix("cudaDevAttr"), 0)
    return 0


def _properties(address: int, device: int) -> int:
    from cuda.bindings.runtime import cudaDeviceProp

    properties = cudaDeviceProp(address)
    for name in dir(cudaDeviceProp):
        if not name.startswith("_") and name != "name" and type(getattr(properties, name)) is int:
            setattr(properties, name, 0)
    ctypes.memmove(address, b"emulated".ljust(256, b"\0"), 256)  # The name is the first field.
    ctypes.memmove(address + 256, bytes([device]) * 16, 16)  # The UUID is the second.
    properties.totalGlobalMem = _device_bytes()
    properties.major = ATTRIBUTES["ComputeCapabilityMajor"]
    properties.minor = ATTRIBUTES["ComputeCapabilityMinor"]
    properties.maxThreadsPerBlock = ATTRIBUTES["MaxThreadsPerBlock"]
    properties.maxThreadsDim = [ATTRIBUTES[f"MaxBlockDim{axis}"] for axis in "XYZ"]
    properties.maxGridSize = [ATTRIBUTES[f"MaxGridDim{axis}"] for axis in "XYZ"]
    properties.sharedMemPerBlock = ATTRIBUTES["MaxSharedMemoryPerBlock"]
    properties.multiProcessorCount = ATTRIBUTES["MultiProcessorCount"]
    properties.warpSize = ATTRIBUTES["WarpSize"]
    return 0
