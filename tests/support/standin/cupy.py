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
        return ndarray(function(inside(first), *inside(args), **kwargs))

    return call


may_share_memory = api("may_share_memory")(lambda a, b: np.may_share_memory(inside(a), inside(b)))
where = _on_device("where", np.where)
sqrt = _on_device("sqrt", np.sqrt)
cumsum = _on_device("cumsum", np.cumsum)
flatnonzero = _on_device("flatnonzero", np.flatnonzero)
log = _on_device("log", np.log)
maximum = _on_device("maximum", np.maximum)


@api("concatenate")
def concatenate(tup, axis=0):
    return ndarray(np.concatenate(inside(tuple(tup)), axis))


class _PlanCache:
    @api("fft._cache.PlanCache.set_size")
    def set_size(self, size):
        assert size > 0


fft = SimpleNamespace(
    config=SimpleNamespace(get_plan_cache=api("fft.config.get_plan_cache")(lambda: _PlanCache())),
)


class _MemoryPool:
    @api("cuda.MemoryPool.free_bytes")
    def free_bytes(self):
        return 0

    @api("cuda.MemoryPool.free_all_blocks")
    def free_all_blocks(self):
        """NumPy has already freed them."""


get_default_memory_pool = api("get_default_memory_pool")(lambda: _MemoryPool())
get_default_pinned_memory_pool = api("get_default_pinned_memory_pool")(lambda: _MemoryPool())


class _Event:
    def __init__(self):
        self._copies = list(queue.to_host)

    @api("cuda.Event.synchronize")
    def synchronize(self):
        queue.finish(self._copies)


class _TimedEvent:
    done = True

    @api("cuda.Event.record")
    def record(self):
        self.milliseconds = 1000 * time.perf_counter()


class _Stream:
    @api("cuda.Stream.record")
    def record(self):
        return _Event()

    @api("cuda.Stream.synchronize")
    def synchronize(self):
        queue.finish()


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
