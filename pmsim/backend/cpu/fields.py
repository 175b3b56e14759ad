"""Kernels that stream through whole arrays."""

from functools import cache
from typing import Any

import numpy as np

from ..operands import Array
from .jit import kernel


@cache
def drift_kernel(real: np.dtype) -> Any:
    def drift(psi: Array, pi: Array, interval: float, damping: float) -> bool:
        broken = 0
        for n in range(len(psi)):
            moved = psi[n] + interval * pi[n]
            psi[n] = moved
            broken += not abs(moved) < np.inf  # isfinite is x − x == 0, which would be folded away
        if damping != 1:
            for n in range(len(pi)):
                pi[n] *= damping
        return broken == 0

    return kernel(drift, real)


@cache
def multiply_kernel(poisson: bool, real: np.dtype) -> Any:
    zero, one = real.type(0), real.type(1)

    def multiply(modes: Array, factors: Array, squares: Array, begin: int, end: int) -> None:
        along_z = factors[2]
        for i in range(begin, end):
            for j in range(modes.shape[1]):
                line, across = modes[i, j], factors[0][i] * factors[1][j]
                if poisson:
                    across2, along_z2 = squares[0][i] + squares[1][j], squares[2]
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
        first: Array, second: Array, row: int, size: int, begin: int, end: int, sums: Array
    ) -> None:
        for i in range(begin, end):
            for j in range(first.shape[1]):
                across = min(i, size - i) ** 2 + min(row + j, size - row - j) ** 2
                for k in range(first.shape[2]):
                    radius = np.sqrt(across + k * k)
                    shell = int(radius)
                    if shell > size // 2:
                        break
                    count = 1.0 if k == 0 or 2 * k == size else 2.0
                    a, b = first[i, j, k], second[i, j, k]
                    sums[0, shell] += count * (a.real * b.real + a.imag * b.imag)
                    sums[1, shell] += count * radius
                    sums[2, shell] += count

    return kernel(bin_modes, real)
