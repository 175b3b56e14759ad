"""A device array that is NumPy's inside, and never mixes with NumPy's outside."""

from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .ledger import api, copies, downloads, queue, uploads

pinned = []  # the buffers of alloc_pinned_memory


def is_pinned(array):
    return any(np.may_share_memory(array, buffer) for buffer in pinned)


def inside(value):
    if isinstance(value, ndarray):
        queue.touch()
        return value._values
    if isinstance(value, tuple):
        return tuple(map(inside, value))
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


class ndarray(NDArrayOperatorsMixin):
    def __init__(self, values, dtype=None, memptr=None):
        """Wrap NumPy's `values`. With a pool's memory they are a shape, as in CuPy."""
        self._values = np.asarray(values) if memptr is None else memptr.view(dtype).reshape(values)

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "ndim", "nbytes", "itemsize", "strides", "flags"):
            return getattr(self._values, name)
        raise AttributeError(name)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_ufunc__(self, ufunc, method, *inputs, out=None):
        if out:
            ufunc(*inside(inputs), out=inside(out))
            return out[0]
        return ndarray(getattr(ufunc, method)(*inside(inputs)))

    @property
    def __cuda_array_interface__(self):
        if queue.busy:
            raise RuntimeError("MPI was given device memory before the stream was synchronised")
        return self._values.__array_interface__ | {"version": 2}

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[n] for n in range(len(self)))

    def __getitem__(self, index):
        index = index if isinstance(index, tuple) else (index,)
        is_view = not any(isinstance(part, ndarray) for part in index)
        values = self._values if is_view else inside(self)
        return ndarray(
            values[inside(index) + (...,) * (... not in inside(index) if is_view else 0)]
        )

    def __setitem__(self, index, value):
        inside(self)[inside(index)] = inside(value)
        if isinstance(value, ndarray):
            copies.append(value.nbytes)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    @api("ndarray.get")
    def get(self, stream=None, out=None, blocking=True):
        downloads.append((self.nbytes, out is not None and is_pinned(out)))
        if stream is None:
            assert out is None and blocking
            queue.finish()
            return self._values.copy()
        assert (out.shape, out.dtype) == (self.shape, self.dtype) and self.flags.c_contiguous
        assert stream.waited_for == queue.serial, "kernels may still be writing this"
        out.reshape(-1).view(np.uint8)[:] = 0xFF
        stream.copies.append([(out, self._values)])
        return out

    @api("ndarray.set")
    def set(self, arr, stream=None):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        if not self._values.flags.c_contiguous:
            raise RuntimeError("Cannot set to non-contiguous array")
        uploads.append((self.nbytes, is_pinned(arr)))
        if stream is None:
            queue.to_device.append((self._values, arr))
        else:
            stream.copies.append([(self._values, arr)])

    @api("ndarray.swapaxes")
    def swapaxes(self, axis1, axis2):
        return ndarray(self._values.swapaxes(axis1, axis2))

    @property
    def data(self):
        return SimpleNamespace(ptr=self._values.ctypes.data)

    @api("ndarray.view")
    def view(self, dtype):
        return ndarray(self._values.view(dtype))

    @api("ndarray.reshape")
    def reshape(self, *shape):
        result = self._values.reshape(*shape)
        assert not self.size or np.may_share_memory(result, self._values), "a silent copy"
        return ndarray(result)

    @api("ndarray.fill")
    def fill(self, value):
        inside(self).fill(value)

    @api("ndarray.astype")
    def astype(self, dtype):
        return ndarray(inside(self).astype(dtype))

    @api("ndarray.copy")
    def copy(self):
        copies.append(self.nbytes)
        return ndarray(inside(self).copy())

    @api("ndarray.sum")
    def sum(self, axis=None):
        return ndarray(inside(self).sum(axis))

    @api("ndarray.min")
    def min(self):
        return ndarray(inside(self).min())

    @api("ndarray.max")
    def max(self):
        return ndarray(inside(self).max())

    @api("ndarray.round")
    def round(self):
        return ndarray(inside(self).round())

    @property
    def real(self):
        return ndarray(inside(self).real)

    @api("ndarray.conj")
    def conj(self):
        return ndarray(inside(self).conj())

    @api("ndarray.any")
    def any(self):
        return ndarray(inside(self).any())
