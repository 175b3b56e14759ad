"""`python yardstick.py SIZE THREADS`: each library's seconds for an FFT there and back."""

import ctypes
import json
import sys
from statistics import median

import ducc0
import numpy as np
from bench import timed

from pmsim.backend.cpu import mkl
from pmsim.backend.cpu.memory import aligned

size, threads = map(int, sys.argv[1:])
depth = size // 2 + 1


def by_ducc() -> float:
    real, modes = np.ones((size,) * 3, np.float32), np.ones((size, size, depth), np.complex64)
    back = {"lastsize": size, "forward": False, "inorm": 2, "allow_overwriting_input": True}

    def there_and_back() -> None:
        ducc0.fft.r2c(real, out=modes, nthreads=threads)
        ducc0.fft.c2r(modes, out=real, nthreads=threads, **back)

    return timed(there_and_back)


def by_mkl() -> float:
    """In place, on MKL's own threads."""
    library = ctypes.CDLL(str(mkl.library_path()))
    mkl.load = lambda: library
    (mesh := aligned(8 * size**2 * depth)[None]).fill(0)
    real, modes = (0, 2 * size * depth, 2 * depth, 1), (0, size * depth, depth, 1)
    there, back = (
        mkl.Plan(4, mkl.REAL, (size,) * 3, 1, *strides, True, threads)
        for strides in ((real, modes), (modes, real))
    )
    return median(
        timed(lambda: (there.run(mesh, mesh, False), back.run(mesh, mesh, True))) for _ in range(5)
    )


print(json.dumps({"ducc0": by_ducc()} | ({"mkl": by_mkl()} if mkl.library_path() else {})))
