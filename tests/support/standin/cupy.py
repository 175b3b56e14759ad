"""The part of CuPy that pmsim uses, and no more."""

import os
import time
from types import SimpleNamespace

import numpy as np

from .array import inside, ndarray, pinned
from .ledger import api, pinned_pool, queue, uploads
from .raw import RawModule

__all__ = ["RawModule", "ndarray"]
devices_used = []


@api("empty")
def empty(shape, dtype):
    values = np.empty(shape, dtype)
    values.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN, so that reading it shows
    return ndarray(values)


@api("zeros")
def zeros(shape, dtype):
    return ndarray(np.zeros(shape, dtype))


@api("arange")
def arange(stop, dtype=None):
    return ndarray(np.arange(stop, dtype=dtype))


@api("asarray")
def asarray(a):
    uploads.append((a.nbytes, False))
    pinned_pool.add(1 << (a.nbytes - 1).bit_length())
    return ndarray(a.copy())


def _on_device(name, function):
    @api(name)
    def call(first, *args, **kwargs):
        if not isinstance(first, ndarray):
            raise TypeError(f"cupy.{name} needs a device array")
        keywords = {key: inside(value) for key, value in kwargs.items()}
        return ndarray(function(inside(first), *inside(args), **keywords))

    return call


where = _on_device("where", np.where)
sqrt = _on_device("sqrt", np.sqrt)
cumsum = _on_device("cumsum", np.cumsum)
flatnonzero = _on_device("flatnonzero", np.flatnonzero)
searchsorted = _on_device("searchsorted", np.searchsorted)
log = _on_device("log", np.log)
maximum = _on_device("maximum", np.maximum)


@api("concatenate")
def concatenate(tup, axis=0):
    return ndarray(np.concatenate(inside(tuple(tup)), axis))


class _MemoryPool:
    def __init__(self, allocator=None):
        """The emulator has the real pool."""

    @api("cuda.MemoryPool.malloc")
    def malloc(self, size):
        return np.full(size, 0xFF, np.uint8)

    @api("cuda.MemoryPool.free_bytes")
    def free_bytes(self):
        return 0

    @api("cuda.MemoryPool.free_all_blocks")
    def free_all_blocks(self):
        """NumPy has already freed them."""


get_default_memory_pool = api("get_default_memory_pool")(lambda: _MemoryPool())
get_default_pinned_memory_pool = api("get_default_pinned_memory_pool")(lambda: _MemoryPool())


class _Event:
    def __init__(self, copies=()):
        self._copies, self.serial = list(copies), queue.serial

    @api("cuda.Event.synchronize")
    def synchronize(self):
        for copy in self._copies:
            if copy:
                target, values = copy.pop()
                target[...] = values


class _TimedEvent:
    done = True

    @api("cuda.Event.record")
    def record(self):
        self.milliseconds = 1000 * time.perf_counter()


class _Stream:
    @api("cuda.Stream.record")
    def record(self):
        queue.touch()
        return _Event()

    @api("cuda.Stream.synchronize")
    def synchronize(self):
        queue.finish()


class _SideStream:
    """Its copies take effect only when the host waits for them, so that a missing wait shows."""

    @api("cuda.Stream")
    def __init__(self, non_blocking):
        assert non_blocking, "or it would take turns with the kernels"
        self.copies, self.waited_for = [], None

    @api("cuda.Stream.wait_event")
    def wait_event(self, event):
        self.waited_for = event.serial

    def record(self):
        return _Event(self.copies)

    def synchronize(self):
        self.record().synchronize()
        self.copies.clear()


def _visible_devices():
    return [name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",") if name]


class _Device:
    @api("cuda.Device")
    def __init__(self, device):
        self._name = _visible_devices()[device]

    @api("cuda.Device.use")
    def use(self):
        devices_used.append(self._name)


@api("cuda.alloc_pinned_memory")
def _alloc_pinned_memory(size):
    pinned[:] = [*pinned[-7:], np.empty(size, np.uint8)]
    return pinned[-1].data


cuda = SimpleNamespace(
    Device=_Device,
    Event=_TimedEvent,
    MemoryPool=_MemoryPool,
    Stream=_SideStream,
    get_elapsed_time=api("cuda.get_elapsed_time")(lambda a, b: b.milliseconds - a.milliseconds),
    alloc_pinned_memory=_alloc_pinned_memory,
    get_current_stream=api("cuda.get_current_stream")(lambda: _Stream()),
    runtime=SimpleNamespace(
        getDeviceCount=api("cuda.runtime.getDeviceCount")(lambda: len(_visible_devices())),
        getDeviceProperties=api("cuda.runtime.getDeviceProperties")(
            lambda number: {"name": b"stand-in", "uuid": _visible_devices()[number].encode()}
        ),
        memGetInfo=api("cuda.runtime.memGetInfo")(lambda: (24 * 10**9, 24 * 10**9)),
    ),
)
