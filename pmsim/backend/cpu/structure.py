"""Measures each halo from its members: its inner centre, its radii, its shape and its spin.

The centre comes from shrinking spheres (Power et al. 2003). All sums are in double precision, so
the order of the members changes no result beyond rounding.
"""

from functools import cache
from typing import Any

import numpy as np

from ..base import Backend
from ..operands import (
    FEWEST_INNER,
    MOST_SHRINKS,
    SHRINKING,
    TRACERS,
    Array,
    Members,
    Structure,
    ranks_of_radii,
)
from .jit import helper, kernel


def measure_structure(backend: Backend, members: Members) -> Structure:
    """Do as `Backend.measure_structure`."""
    starts = members.starts
    count = len(starts) - 1
    found = Structure.empty(count)
    keys = np.empty(len(members.ids), np.uint64)  # a halo's number, over a member's float32 r²

    def measure(part: slice) -> None:
        halos = np.searchsorted(starts[:-1], [part.start, part.stop])
        squares = np.empty(np.diff(starts[halos[0] : halos[1] + 1]).max(initial=0), np.float32)
        work = squares, squares.view(np.uint32), np.empty(TRACERS)
        _kernel()(members, *halos, found, keys, *work)
        keys[starts[halos[0]] : starts[halos[1]]].sort()

    backend.for_parts(measure, len(keys))
    is_filled = starts[1:] > starts[:-1]
    places = (starts[:-1, None] + ranks_of_radii(np.diff(starts)) - 1)[is_filled]
    found.radii[is_filled] = np.sqrt(keys[places].astype(np.uint32).view(np.float32))
    return found


@cache
def _kernel() -> Any:
    def structure(
        members: Members,
        first: int,
        last: int,
        out: Structure,
        keys: Array,
        squares: Array,
        bits: Array,
        energies: Array,
    ) -> None:
        """Measure the centre, radii, inertia tensor, spin and tracers of some halos."""
        for halo in range(first, last):
            span = slice(members.starts[halo], members.starts[halo + 1])
            x = members.offsets[0][span], members.offsets[1][span], members.offsets[2][span]
            v = (
                members.velocities[0][span],
                members.velocities[1][span],
                members.velocities[2][span],
            )
            if not len(x[0]):
                continue
            mean, _ = _mean_within(x, x, (0.0, 0.0, 0.0), np.inf)
            _moments(x, v, mean, halo, out)
            around, radius2 = _inner_sphere(x, mean)
            centre, _ = _mean_within(x, x, around, radius2)
            velocity, _ = _mean_within(v, x, around, radius2)
            for axis in range(3):
                out.centre[halo, axis] = centre[axis]
                out.velocity[halo, axis] = velocity[axis]
            scales = _spreads(x, v, centre, velocity, around, radius2)
            _most_bound(
                x, v, members.ids[span], centre, velocity, scales, energies, out.tracers[halo]
            )
            own = keys[span]
            for n in range(len(own)):
                squares[n] = _distance2(x, n, centre)
            for n in range(len(own)):
                own[n] = np.uint64(halo) << np.uint64(32) | bits[n]

    return kernel(structure)


@helper
def _distance2(x: Any, n: int, point: Any) -> float:
    return (x[0][n] - point[0]) ** 2 + (x[1][n] - point[1]) ** 2 + (x[2][n] - point[2]) ** 2


@helper
def _mean_within(values: Any, x: Any, centre: Any, radius2: float) -> tuple[Any, float]:
    """The mean of a vector over the members within a sphere, and their number."""
    first = 0.0
    second = 0.0
    third = 0.0
    count = 0.0
    for n in range(len(x[0])):
        weight = 1.0 if _distance2(x, n, centre) <= radius2 else 0.0
        first += weight * values[0][n]
        second += weight * values[1][n]
        third += weight * values[2][n]
        count += weight
    return (first / count, second / count, third / count), count


@helper
def _inner_sphere(x: Any, mean: Any) -> tuple[Any, float]:
    """The centre and the squared radius of the last sphere that holds enough members."""
    farthest = 0.0
    for n in range(len(x[0])):
        farthest = max(farthest, _distance2(x, n, mean))
    sphere = mean, farthest / SHRINKING
    centre = mean
    radius2 = farthest
    for _ in range(MOST_SHRINKS):
        radius2 *= SHRINKING
        moved, count = _mean_within(x, x, centre, radius2)
        if count < max(FEWEST_INNER, len(x[0]) // 10):
            break
        sphere = centre, radius2
        centre = moved
    return sphere


@helper
def _spreads(x: Any, v: Any, centre: Any, velocity: Any, around: Any, radius2: float) -> Any:
    """The sums of the squared distances and speeds from the centre, within the inner sphere."""
    in_space = 1e-30
    in_velocity = 1e-30
    for n in range(len(x[0])):
        weight = 1.0 if _distance2(x, n, around) <= radius2 else 0.0
        in_space += weight * _distance2(x, n, centre)
        in_velocity += weight * _distance2(v, n, velocity)
    return in_space, in_velocity


@helper
def _most_bound(
    x: Any, v: Any, ids: Array, centre: Any, velocity: Any, scales: Any, energies: Array, out: Array
) -> None:
    """List the members with the least energy in a harmonic core of the inner sphere's spreads."""
    for place in range(TRACERS):
        energies[place] = np.inf
    for n in range(len(ids)):
        energy = np.float32(
            _distance2(x, n, centre) / scales[0] + _distance2(v, n, velocity) / scales[1]
        )
        place = TRACERS
        while place and (energy, ids[n]) < (energies[place - 1], out[place - 1]):
            place -= 1
            if place + 1 < TRACERS:
                energies[place + 1] = energies[place]
                out[place + 1] = out[place]
        if place < TRACERS:
            energies[place] = energy
            out[place] = ids[n]


@helper
def _moments(x: Any, v: Any, mean: Any, halo: int, out: Structure) -> None:
    """Those about the centre of mass, and about its velocity."""
    count = len(x[0])
    drift, _ = _mean_within(v, x, mean, np.inf)
    variance = 0.0
    for axis in range(3):
        one = (axis + 1) % 3
        other = (axis + 2) % 3
        out.spin[halo, axis] = (
            _covariance(x[one], mean[one], v[other], drift[other])
            - _covariance(x[other], mean[other], v[one], drift[one])
        ) / count
        variance += _covariance(v[axis], drift[axis], v[axis], drift[axis])
        out.inertia[halo, axis] = _covariance(x[axis], mean[axis], x[axis], mean[axis]) / count
        out.inertia[halo, 3 + axis] = _covariance(x[one], mean[one], x[other], mean[other]) / count
    out.dispersion[halo] = np.sqrt(variance / (3 * count))


@helper
def _covariance(first: Array, first_mean: float, second: Array, second_mean: float) -> float:
    total = 0.0
    for n in range(len(first)):
        total += (first[n] - first_mean) * (second[n] - second_mean)
    return total
