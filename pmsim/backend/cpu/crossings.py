"""Find where the periodic images of particles cross the observer's past lightcone in one step.

Each path is a parabola in the growth factor, which is exact for second-order Lagrangian
perturbation theory. Bounding boxes of groups of particles rule out most images. The construction of
shells from crossings is that of Fosalba et al. (2008).
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..base import Backend, ShiftsFor
from ..operands import CROSSING_COLUMNS, Array, Paths, Span
from .jit import helper, kernel, strict_helper

AT_A_TIME = 1 << 15  # crossings that a thread finds before it hands them on
GROUP = 16  # neighbouring particles that are culled together
ROUNDS = 3  # of the search for a crossing; each gains a factor v/c


class _Flat(NamedTuple):
    """Some of the `Paths`. Each array is (3, count), in Mpc/h."""

    sites: Array
    before: Array  # Ψ at the step's start
    after: Array  # Ψ at its end
    pi: Array  # Π at its end


def find_crossings(
    backend: Backend,
    paths: Paths,
    span: Span,
    shifts_for: ShiftsFor,
    digest: Callable[[Array], Any],
) -> Iterator[Any]:
    """Do as `Backend.cross_cone`. Each thread digests what it has found."""
    kernel = crossings_kernel(backend.real)

    def search(fields: list[np.ndarray], first: int, rows: slice) -> Iterator[Any]:
        flat = _Flat(*(np.ascontiguousarray(field[:, rows]) for field in fields))
        moved = 2 * max(abs(f).max() for f in flat[1:3]) + span.interval * abs(flat.pi).max()
        shifts = shifts_for(flat.sites.min(axis=1) - moved, flat.sites.max(axis=1) + moved)
        cursor = np.zeros(2, np.int64)
        work = np.empty((12, GROUP))
        room = np.empty((AT_A_TIME, CROSSING_COLUMNS))
        while len(shifts) and cursor[0] < flat.sites.shape[1]:
            found = room[: kernel(flat, shifts, span, cursor, work, room)]
            found[:, -1] += first + rows.start
            if len(found):
                yield digest(found)

    def advance(part: slice) -> Any:
        return next(searches[part.start], None)

    plane = len(paths.sites) ** 2
    step = max(backend.block_bytes // (plane * backend.real.itemsize), 1)
    for start in range(0, len(paths.sites_x), step):
        planes = slice(start, start + step)
        sites = np.stack(
            np.meshgrid(paths.sites_x[planes], paths.sites, paths.sites, indexing="ij")
        )
        fields = [sites, *(field[:, planes] for field in (paths.before, paths.after, paths.pi))]
        fields = [field.reshape(3, -1) for field in fields]
        searches = backend.for_parts(partial(search, fields, start * plane), fields[0].shape[1])
        while True:
            pieces = [p for p in backend.for_parts(advance, len(searches)) if p is not None]
            if not pieces:
                break
            yield from pieces


@cache
def crossings_kernel(real: np.dtype) -> Any:
    def crossings(
        paths: _Flat, shifts: Array, span: Span, cursor: Array, work: Array, out: Array
    ) -> int:
        """Fill a row of `out` for each crossing, and return how many.

        `shifts` (replicas, 3) take the box to the observer's frame. `cursor` holds the particle and
        the replica to go on with once `out` is emptied. `work` is (12, GROUP).
        """
        found = 0
        count = paths.sites.shape[1]
        for first in range(cursor[0], count, GROUP):
            size = min(GROUP, count - first)
            low, high = _prepare(paths, first, size, span, work)
            radius = _radius(low, high, size, work) if span.clearances.size else 0.0
            for replica in range(cursor[1], len(shifts)):
                shift = shifts[replica, 0], shifts[replica, 1], shifts[replica, 2]
                if not _may_cross(low, high, shift, span):
                    continue
                if span.clearances.size and _is_unseen(low, high, radius, shift, span.clearances):
                    continue
                if found + size > len(out):
                    cursor[0] = first
                    cursor[1] = replica
                    return found
                for n in range(size):
                    is_inside = _distance2(work, 0, n, shift) < span.far**2
                    if is_inside and _distance2(work, 3, n, shift) >= span.near**2:
                        _solve(work, n, shift, span, out[found])
                        out[found, 8] = first + n
                        found += 1
            cursor[1] = 0
        cursor[0] = count
        return found

    return kernel(crossings, real)


@strict_helper
def _prepare(paths: _Flat, first: int, size: int, span: Span, work: Array) -> tuple[Any, Any]:
    """Fill `work` with paths' starts, ends, and terms in lag and lag². Returns the ends' box.

    The parabola meets both ends of the step, and is exact for a path Dψ₁ + D²ψ₂. A whole step's
    start has the bits of the last one's end, so that no image is missed or counted twice.
    """
    lag = span.lags[-1]
    for axis in range(3):
        for n in range(size):
            site = paths.sites[axis, first + n]
            start = site + paths.before[axis, first + n]
            end = site + paths.after[axis, first + n]
            linear = -span.interval * paths.pi[axis, first + n]
            quadratic = start - end - linear
            work[axis, n] = start if lag == 1 else end + lag * (linear + lag * quadratic)
            work[3 + axis, n] = end
            work[6 + axis, n] = linear
            work[9 + axis, n] = quadratic
    x = _extent(work, 0, size)
    y = _extent(work, 1, size)
    z = _extent(work, 2, size)
    return (x[0], y[0], z[0]), (x[1], y[1], z[1])


@strict_helper
def _extent(work: Array, axis: int, size: int) -> tuple[float, float]:
    low = np.inf
    high = -np.inf
    for n in range(size):
        start = work[axis, n]
        end = work[3 + axis, n]
        low = min(low, start, end)
        high = max(high, start, end)
    return low, high


@strict_helper
def _may_cross(low: Any, high: Any, shift: Any, span: Span) -> bool:
    nearest = 0.0
    farthest = 0.0
    for axis in range(3):
        below = low[axis] + shift[axis]
        above = high[axis] + shift[axis]
        nearest += max(below, -above, 0.0) ** 2
        farthest += max(-below, above) ** 2
    return nearest < span.far**2 and farthest >= span.near**2


@strict_helper
def _radius(low: Any, high: Any, size: int, work: Array) -> float:
    """The radius of a ball that holds a group's paths, which bulge from the box of their ends."""
    bulge = 0.0
    for n in range(size):
        bulge = max(bulge, work[9, n] ** 2 + work[10, n] ** 2 + work[11, n] ** 2)
    diagonal = (high[0] - low[0]) ** 2 + (high[1] - low[1]) ** 2 + (high[2] - low[2]) ** 2
    return np.sqrt(diagonal) / 2 + np.sqrt(bulge) / 4


@strict_helper
def _is_unseen(low: Any, high: Any, radius: float, shift: Any, clearances: Array) -> bool:
    """Whether a group's ball lies wholly outside the footprint."""
    x = (low[0] + high[0]) / 2 + shift[0]
    y = (low[1] + high[1]) / 2 + shift[1]
    z = (low[2] + high[2]) / 2 + shift[2]
    distance = np.sqrt(x * x + y * y + z * z)
    if distance <= radius:
        return False
    rows, columns = clearances.shape
    row = min(int(np.arccos(z / distance) * rows / np.pi), rows - 1)
    column = min(int((np.arctan2(-y, -x) + np.pi) * rows / np.pi), columns - 1)
    return clearances[row, column] > np.arcsin(radius / distance)


@strict_helper
def _distance2(work: Array, row: int, n: int, shift: Any) -> float:
    x = work[row, n] + shift[0]
    y = work[row + 1, n] + shift[1]
    z = work[row + 2, n] + shift[2]
    return x**2 + y**2 + z**2


@helper
def _solve(work: Array, n: int, shift: Any, span: Span, out: Array) -> None:
    """Go to the time at which the cone has the particle's distance, again and again."""
    lag = 0.0
    cells = len(span.lags) - 1
    for _ in range(ROUNDS + 1):
        x = work[3, n] + shift[0] + lag * (work[6, n] + lag * work[9, n])
        y = work[4, n] + shift[1] + lag * (work[7, n] + lag * work[10, n])
        z = work[5, n] + shift[2] + lag * (work[8, n] + lag * work[11, n])
        distance = min(max(np.sqrt(x * x + y * y + z * z), span.near), span.far)
        place = (distance - span.near) * (cells / (span.far - span.near))
        cell = min(int(place), cells - 1)
        lag = span.lags[cell] + (place - cell) * (span.lags[cell + 1] - span.lags[cell])
    out[0] = x
    out[1] = y
    out[2] = z if x or y or z else 1.0
    out[3] = distance
    out[4] = lag
    for axis in range(3):
        out[5 + axis] = work[6 + axis, n] + 2 * lag * work[9 + axis, n]
