"""The two recursions of the Poisson solver along x, for one row of every plane at a time.

A row's real and imaginary parts are one run of reals, which share their coefficients in pairs. The
running sums are in double precision, as the longest waves add up thousands of planes.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import HALO, Array, Sweep, decay_of, negligible
from .jit import helper, kernel, macro

_decay_of = helper(decay_of)


class Planes(NamedTuple):
    """Complex planes as flat reals: row y of plane x begins at x·x_stride + y·y_stride."""

    values: Array
    length: int  # in planes
    x_stride: int
    y_stride: int

    @classmethod
    def of(cls, modes: np.ndarray) -> "Planes":
        reals = modes.view(modes.real.dtype)
        x_stride, y_stride, _ = (stride // reals.itemsize for stride in reals.strides)
        extent = (len(reals) - 1) * x_stride + (reals.shape[1] - 1) * y_stride + reals.shape[2]
        flat = np.lib.stride_tricks.as_strided(reals, (extent,), (reals.itemsize,))
        return cls(flat, len(reals), x_stride, y_stride)


class Rows(NamedTuple):
    """One thread's work arrays, each as wide as a row."""

    column: Array  # that row of every plane, between those of the halo
    decay: Array
    gain: Array
    here: Array  # the running sums
    before: Array


def new_rows(modes: np.ndarray) -> Rows:
    width = 2 * modes.shape[2]
    column = np.empty((len(modes) + 2 * HALO, width), modes.real.dtype)
    return Rows(column, *np.empty((4, width)))


@macro
def _row(planes: Planes, x: int, y: int, width: int) -> Array:
    start = x * planes.x_stride + y * planes.y_stride
    return planes.values[start : start + width]


@helper
def _load(modes: Planes, halo: Planes, y: int, first: int, last: int, work: Rows) -> None:
    """Copy row y of the planes first ≤ x < last, and of those that their taper reaches."""
    width = len(work.decay)
    for x in range(first - HALO, last + HALO):
        if 0 <= x < modes.length:
            source = _row(modes, x, y, width)
        else:
            source = _row(halo, x + HALO if x < 0 else x - modes.length + HALO, y, width)
        target = work.column[x + HALO]
        for z in range(width):
            target[z] = source[z]


@macro
def _kappa2(sweep: Sweep, y: int, z: int) -> float:
    """κ² of one mode of a plane. For the mean, which has no decay, any value will do."""
    is_the_mean = y == 0 and z < 2
    return sweep.squares[y] + sweep.squares[z >> 1] + (1 if is_the_mean else 0)


@helper
def _advance(x: int, sweep: Sweep, work: Rows, keeps: bool) -> None:
    """Add the tapered plane x to the running sum, which it `keeps` in a spent plane's place."""
    real = work.column.dtype.type
    middle = real(sweep.taps[0])
    near = real(sweep.taps[1])
    far = real(sweep.taps[2])
    rows = work.column
    a = rows[x]
    b = rows[x + 1]
    c = rows[x + 2]
    d = rows[x + 3]
    e = rows[x + 4]
    sums = work.here
    for z in range(len(sums)):
        sums[z] = work.decay[z] * sums[z] + (
            middle * c[z] + near * (b[z] + d[z]) + far * (a[z] + e[z])
        )
    if keeps:
        for z in range(len(sums)):
            a[z] = sums[z]


@cache
def carries_kernel(real: np.dtype) -> Any:
    cutoff = float(np.log(negligible(real)))

    def carries(
        modes: Planes, halo: Planes, sweep: Sweep, low: int, high: int, work: Rows, out: Planes
    ) -> None:
        """Find the carries that leave the slab, for the rows low ≤ y < high.

        Only the planes near either end count, but for long waves.
        """
        width = len(work.decay)
        for y in range(low, high):
            for z in range(width):
                work.decay[z] = _decay_of(_kappa2(sweep, y, z))
            slowest = max(work.decay[0], work.decay[2], 1e-3)
            depth = min(int(cutoff / np.log(slowest)) + 1, modes.length)
            for way in range(2):
                first = 0 if way else modes.length - depth
                _load(modes, halo, y, first, first + depth, work)
                for z in range(width):
                    work.here[z] = 0
                for n in range(depth):
                    _advance(depth - 1 - n if way else first + n, sweep, work, False)
                carry = _row(out, way, y, width)
                for z in range(width):
                    carry[z] = work.here[z]

    return kernel(carries, real)


@cache
def sweep_kernel(real: np.dtype) -> Any:
    def solve(
        modes: Planes, halo: Planes, sweep: Sweep, low: int, high: int, work: Rows, arriving: Planes
    ) -> None:
        """Solve along x.

        With u[x] = σ[x] + r·u[x−1] and w[x] = u[x] + r·w[x+1], φ is w under (1, 10, 1)/12.
        """
        width = len(work.decay)
        size = len(sweep.squares)
        r = work.decay
        gain = work.gain
        here = work.here
        before = work.before
        for y in range(low, high):
            below = _row(arriving, 0, y, width)
            above = _row(arriving, 1, y, width)
            for z in range(width):
                kappa2 = _kappa2(sweep, y, z)
                r[z] = _decay_of(kappa2)
                taper = sweep.scale * sweep.factors[y] * sweep.factors[z >> 1]
                gain[z] = taper * (1 - r[z]) ** 2 / (12 * kappa2)
                before[z] = 1 / (1 - r[z] ** size) if size * (1 - r[z]) < 40 else 1.0  # all periods
                here[z] = below[z] * before[z]
                below[z] = here[z]
            _load(modes, halo, y, 0, modes.length, work)
            for x in range(modes.length):
                _advance(x, sweep, work, True)

            for z in range(width):
                last = here[z]
                before[z] = (r[z] * last + above[z] * before[z]) / (1 - r[z] * r[z])
                here[z] = last + r[z] * before[z]
            for x in range(modes.length - 1, -1, -1):
                u = work.column[x - 1] if x else below
                potential = _row(modes, x, y, width)
                for z in range(width):
                    w = u[z] + r[z] * here[z]
                    potential[z] = gain[z] * (w + 10 * here[z] + before[z])
                    before[z] = here[z]
                    here[z] = w

    return kernel(solve, real)
