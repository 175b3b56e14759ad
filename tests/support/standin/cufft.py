"""Takes the place of pmsim's calls to cuFFT, and insists on what those need."""

import numpy as np

from .array import inside


class Cufft:
    def __init__(self, cupy, borrow):
        """NumPy needs no work area."""

    def transform(self, source, target, axes, inverse):
        source, target = inside(source), inside(target)
        is_in_place = source.ctypes.data == target.ctypes.data
        assert is_in_place or not np.may_share_memory(source, target)
        for array in (source, target):
            assert 0 < array.size < 2**31
            assert array.ctypes.data % max(source.itemsize, target.itemsize) == 0, "misaligned"
            assert axes != (0,) or array.flags.c_contiguous
            assert axes != (2,) or array.strides[0] == array.shape[1] * array.strides[1]
        if source.dtype.kind == "f":
            result = np.fft.rfftn(source, axes=axes)
        elif target.dtype.kind == "f":
            result = np.fft.irfftn(source, [target.shape[n] for n in axes], axes, norm="forward")
            source[...] = np.nan
        elif inverse:
            result = np.fft.ifftn(source, axes=axes, norm="forward")
        else:
            result = np.fft.fftn(source, axes=axes)
        target[...] = result
