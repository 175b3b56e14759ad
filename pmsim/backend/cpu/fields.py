"""Kernels that pass once over whole arrays: drifts, differences, filters and sums over modes."""

from functools import cache
from typing import Any

import numpy as np

from ..operands import Array
from .jit import kernel, macro

ONE = np.uint64(1)


@cache
def drift_kernel(real: np.dtype) -> Any:
    def drift(psi: Array, pi: Array, interval: float, damping: float) -> bool:
        """Take the leapfrog's drift, Ψ += interval·Π, and damp Π. Return whether Ψ is finite."""
        broken = 0
        for n in range(len(psi)):
            moved = psi[n] + interval * pi[n]
            psi[n] = moved
            broken += not abs(moved) < np.inf  # isfinite is x − x == 0, which would be folded away
            if damping != 1:
                pi[n] *= damping
        return broken == 0

    return kernel(drift, real)


@cache
def second_differences_kernel(real: np.dtype) -> Any:
    def add_second_differences(
        values: Array, below: Array, above: Array, strengths: Any, out: Array, first: int, last: int
    ) -> None:
        """Add the three-point second differences along x, y and z of some planes to `out`."""
        planes, rows, depth = values.shape
        for i in range(first, last):
            before = values[i - 1] if i else below[0]
            after = values[i + 1] if i + 1 < planes else above[0]
            for j in range(rows):
                lines = before[j], after[j], values[i, j - 1], values[i, j + 1 - rows], values[i, j]
                result = out[i, j]
                for n in range(np.uint64(depth - 2)):  # unsigned, so that the loop is vectorised
                    result[n + ONE] += _differences(lines, n, n + ONE, n + ONE + ONE, strengths)
                for k in (0, depth - 1):
                    result[k] += _differences(lines, k - 1, k, k + 1 - depth, strengths)

    return kernel(add_second_differences, real)


@macro
def _differences(lines: Any, left: int, k: int, right: int, strengths: Any) -> float:
    """At k of a line, from its two neighbours in x, its two in y, and itself."""
    twice = lines[4][k] + lines[4][k]
    total = strengths[0] * (lines[0][k] + lines[1][k] - twice)
    total += strengths[1] * (lines[2][k] + lines[3][k] - twice)
    return total + strengths[2] * (lines[4][left] + lines[4][right] - twice)


@cache
def dot_kernel(real: np.dtype) -> Any:
    def dot(first: Array, second: Array) -> float:
        """Return the sum of the products, added up in double precision."""
        total = 0.0
        for n in range(len(first)):
            total += first[n] * second[n]
        return total

    return kernel(dot, real)


@cache
def multiply_kernel(poisson: bool, real: np.dtype) -> Any:
    zero = real.type(0)
    one = real.type(1)

    def multiply(modes: Array, factors: Array, squares: Array, planes: Any, rows: Any) -> None:
        """Multiply the modes by one factor for each axis, and divide by k² if `poisson` is set."""
        along_z = factors[2]
        for i in range(planes[0], planes[1]):
            for j in range(rows[0], rows[1]):
                line = modes[i, j]
                across = factors[0][i] * factors[1][j]
                if poisson:
                    across2 = squares[0][i] + squares[1][j]
                    along_z2 = squares[2]
                for k in range(len(line)):
                    value = line[k] * (across * along_z[k])
                    if poisson:
                        k2 = across2 + along_z2[k]
                        inverse = one / k2 if k2 > zero else zero
                        value = complex(value.real * inverse, value.imag * inverse)
                    line[k] = value

    return kernel(multiply, poisson, real)


@cache
def bin_kernel(real: np.dtype) -> Any:
    def bin_modes(
        first: Array,
        second: Array,
        row: int,
        size: int,
        axis: int,
        low: int,
        high: int,
        sums: Array,
    ) -> None:
        """Sum the power and its moments in μ over the modes of each k bin."""
        for i in range(low, high):
            for j in range(first.shape[1]):
                x2 = min(i, size - i) ** 2
                y2 = min(row + j, size - row - j) ** 2
                for k in range(first.shape[2]):
                    n2 = x2 + y2 + k * k
                    radius = np.sqrt(n2)
                    k_bin = int(radius)
                    if k_bin > size // 2:
                        break
                    count = 1.0 if k == 0 or 2 * k == size else 2.0
                    a = first[i, j, k]
                    b = second[i, j, k]
                    power = count * (a.real * b.real + a.imag * b.imag)
                    mu2 = (x2 if axis == 0 else y2 if axis == 1 else k * k) / max(n2, 1)
                    sums[0, k_bin] += count
                    sums[1, k_bin] += count * radius
                    sums[2, k_bin] += power
                    sums[3, k_bin] += power * mu2
                    sums[4, k_bin] += power * mu2 * mu2

    return kernel(bin_modes, real)
