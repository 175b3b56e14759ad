"""Solve Poisson's equation along x by two recursions, for one SIMD vector of modes at a time.

This is the tridiagonal solve of Hockney's (1965) method, which `force.poisson_sweep` derives. A
row's real and imaginary parts are one run of reals, which share their coefficients in pairs. The
running sums are in double precision, as the longest waves add up thousands of planes.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..operands import SWEEP_GHOSTS, Array, Sweep, decay_of, negligible
from .jit import helper, kernel, macro
from .simd import converted, load, prefetch, store, zeros_like

LANES = 16  # reals that go through the planes together; the rest of a row goes in pairs
AHEAD = 2 * LANES  # how far along its row each plane is prefetched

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
    """One thread's coefficients, for each real of a row."""

    decay: Array  # r
    gain: Array
    periods: Array  # sums a boundary term over all periods of the box
    tail: Array  # 1/(1 − r²), which sums the planes above the slab


def new_rows(modes: np.ndarray) -> Rows:
    return Rows(*np.empty((4, 2 * modes.shape[2])))


@macro
def _place(planes: Planes, x: int, y: int, z: int) -> int:
    return x * planes.x_stride + y * planes.y_stride + z


@macro
def _read(modes: Planes, ghosts: Planes, x: int, y: int, z: int, lanes: int) -> Any:
    """Some reals of plane x, which may be a ghost plane."""
    if 0 <= x < modes.length:
        return load(modes.values, _place(modes, x, y, z), lanes)
    plane = x + SWEEP_GHOSTS if x < 0 else x - modes.length + SWEEP_GHOSTS
    return load(ghosts.values, _place(ghosts, plane, y, z), lanes)


@macro
def _kappa2(sweep: Sweep, y: int, z: int) -> float:
    """κ² of one mode of a plane. For the mean, which has no decay, any value will do."""
    is_the_mean = y == 0 and z < 2
    return sweep.squares[y] + sweep.squares[z >> 1] + (1 if is_the_mean else 0)


@macro
def _advance(
    sums: Any,
    r: Any,
    modes: Planes,
    ghosts: Planes,
    sweep: Sweep,
    path: Any,
    lanes: int,
    keeps: bool,
) -> Any:
    """sums = r·sums + the tapered plane, along a path. If it `keeps` them, they replace the planes.

    The path is the first plane, the way (±1), the number of planes, y and z.
    """
    x, way, length, y, z = path
    middle, near, far = sweep.taps
    a = _read(modes, ghosts, x - 2 * way, y, z, lanes)
    b = _read(modes, ghosts, x - way, y, z, lanes)
    c = _read(modes, ghosts, x, y, z, lanes)
    d = _read(modes, ghosts, x + way, y, z, lanes)
    for _ in range(length):
        prefetch(modes.values, _place(modes, x, y, z + AHEAD))
        e = _read(modes, ghosts, x + 2 * way, y, z, lanes)
        sums = r * sums + converted(c * middle + (b + d) * near + (a + e) * far, sums)
        if keeps:
            store(modes.values, _place(modes, x, y, z), converted(sums, c))
        a = b
        b = c
        c = d
        d = e
        x += way
    return sums


@macro
def _find_boundary_terms(
    modes: Planes, ghosts: Planes, sweep: Sweep, where: Any, work: Rows, out: Planes, lanes: int
) -> None:
    """Find both boundary terms of one vector.

    `where` is y, z and the number of planes that count.
    """
    y, z, depth = where
    r = load(work.decay, z, lanes)
    for side in range(2):
        path = (depth - 1, -1, depth, y, z) if side else (modes.length - depth, 1, depth, y, z)
        sums = _advance(zeros_like(r), r, modes, ghosts, sweep, path, lanes, False)
        at = _place(out, side, y, z)
        store(out.values, at, converted(sums, load(out.values, at, lanes)))


@macro
def _solve(
    modes: Planes,
    ghosts: Planes,
    sweep: Sweep,
    where: Any,
    work: Rows,
    arriving: Planes,
    lanes: int,
) -> None:
    """Solve for the vector at `where`, which is y and z.

    With u[x] = σ[x] + r·u[x−1] and w[x] = u[x] + r·w[x+1], φ is w under (1, 10, 1)/12.
    """
    y, z = where
    r = load(work.decay, z, lanes)
    gain = load(work.gain, z, lanes)
    periods = load(work.periods, z, lanes)
    boundary_term = load(arriving.values, _place(arriving, 0, y, z), lanes)
    below = converted(boundary_term, r) * periods
    above = converted(load(arriving.values, _place(arriving, 1, y, z), lanes), r) * periods
    last = _advance(below, r, modes, ghosts, sweep, (0, 1, modes.length, y, z), lanes, True)

    before = (r * last + above) * load(work.tail, z, lanes)
    here = last + r * before
    for x in range(modes.length - 1, -1, -1):
        u = converted(load(modes.values, _place(modes, x - 1, y, z), lanes), r) if x else below
        w = u + r * here
        potential = gain * (w + here * 10 + before)
        store(modes.values, _place(modes, x, y, z), converted(potential, boundary_term))
        before = here
        here = w


@cache
def boundary_terms_kernel(real: np.dtype) -> Any:
    cutoff = float(np.log(negligible(real)))

    def boundary_terms(
        modes: Planes, ghosts: Planes, sweep: Sweep, low: int, high: int, work: Rows, out: Planes
    ) -> None:
        """Find the boundary terms that leave the slab, for the rows low ≤ y < high.

        Only the planes near either end count, but for long waves.
        """
        width = len(work.decay)
        for y in range(low, high):
            for z in range(width):
                work.decay[z] = _decay_of(_kappa2(sweep, y, z))
            z = 0
            while z < width:
                slowest = max(work.decay[z], work.decay[min(z + 2, width - 1)], 1e-3)
                where = y, z, min(int(cutoff / np.log(slowest)) + 1, modes.length)
                if z + LANES <= width:
                    _find_boundary_terms(modes, ghosts, sweep, where, work, out, LANES)
                    z += LANES
                else:
                    _find_boundary_terms(modes, ghosts, sweep, where, work, out, 2)
                    z += 2

    return kernel(boundary_terms, real)


@cache
def sweep_kernel(real: np.dtype) -> Any:
    def solve(
        modes: Planes,
        ghosts: Planes,
        sweep: Sweep,
        low: int,
        high: int,
        work: Rows,
        arriving: Planes,
    ) -> None:
        """Solve along x, for the rows low ≤ y < high."""
        width = len(work.decay)
        whole = width - width % LANES
        size = len(sweep.squares)
        for y in range(low, high):
            for z in range(width):
                kappa2 = _kappa2(sweep, y, z)
                r = _decay_of(kappa2)
                taper = sweep.scale * sweep.factors[y] * sweep.factors[z >> 1]
                work.decay[z] = r
                work.gain[z] = taper * (1 - r) ** 2 / (12 * kappa2)
                work.periods[z] = 1 / (1 - r**size) if size * (1 - r) < 40 else 1.0
                work.tail[z] = 1 / (1 - r * r)
            for z in range(0, whole, LANES):
                _solve(modes, ghosts, sweep, (y, z), work, arriving, LANES)
            for z in range(whole, width, 2):
                _solve(modes, ghosts, sweep, (y, z), work, arriving, 2)

    return kernel(solve, real)
