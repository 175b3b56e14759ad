"""cupyx.scipy.fft, with the copies that CuPy makes around cuFFT."""

import numpy as np

from .array import inside, ndarray
from .ledger import api, copies


def _input(x, axes):
    """CuPy hands cuFFT several axes at the end as they lie, and a copy of any single axis."""
    if not 0 < x.size < 2**31:
        raise ValueError("Invalid number of FFT data points")
    assert len(axes) == 1 or (x.ndim - 1 in axes and all(x.shape[n] > 1 for n in axes)), (
        "undocumented"
    )
    is_direct = x.flags.c_contiguous and len(axes) > 1
    if not is_direct:
        copies.append(x.nbytes)
    return inside(x), is_direct


def _complex(name):
    @api(f"cupyx.scipy.fft.{name}")
    def transform(x, axes, norm=None):
        return ndarray(getattr(np.fft, name)(_input(x, axes)[0], axes=axes, norm=norm))

    return transform


fftn, ifftn = _complex("fftn"), _complex("ifftn")


@api("cupyx.scipy.fft.rfftn")
def rfftn(x, axes):
    assert not x.flags.c_contiguous or inside(x).ctypes.data % (2 * x.itemsize) == 0, "misaligned"
    return ndarray(np.fft.rfftn(_input(x, axes)[0], axes=axes))


@api("cupyx.scipy.fft.irfftn")
def irfftn(x, s, axes, norm, overwrite_x=False):
    values, is_direct = _input(x, axes)
    result = np.fft.irfftn(values, s, axes, norm)
    if is_direct and overwrite_x:
        values[...] = np.nan  # cuFFT destroys this transform's input
    elif is_direct:
        copies.append(x.nbytes)
    return ndarray(result)
