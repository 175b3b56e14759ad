"""Drives the CUDA kernels of the lightcone."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base import Backend, ShiftsFor
from ..batches import IMAGES_AT_A_TIME
from ..operands import CROSSING_COLUMNS, Array, Paths, Span
from .kernels import Kernels, compiler_options


class ConeKernels:
    """Launches the kernels of crossings.cu."""

    def __init__(self, backend: Backend, kernels: Kernels) -> None:
        self._backend = backend
        self._kernels = kernels

    def crossings(self, paths: Paths, span: Span, shifts_for: ShiftsFor) -> Iterator[Array]:
        """Yield the rows of the crossings, piece by piece."""
        backend = self._backend
        side = len(paths.sites)
        sites = [backend.from_host(along, np.float64) for along in (paths.sites_x, paths.sites)]
        fields = *sites, side, paths.before, paths.after, paths.pi, paths.pi[0].size
        lags = backend.from_host(span.lags, np.float64), len(span.lags) - 1
        cone = float(span.far), float(span.near), *lags, float(span.interval)
        for begin, count, shifts in self._batches(paths, span, shifts_for):
            images = count * len(shifts)
            found = backend.xp.zeros(1, np.int32)
            out = backend.borrow((CROSSING_COLUMNS, images), np.float64)
            results = found, out
            self._launch("find_crossings", images, begin, count, *fields, shifts, *cone, *results)
            rows = out[:, : int(found[0])].swapaxes(0, 1)
            if len(rows):
                yield rows

    def sky_pixels(self, nside: int, places: Array) -> Array:
        pixels = self._backend.borrow((len(places),), np.int64)
        self._launch("sky_pixels", len(places), *places.swapaxes(0, 1), nside, pixels)
        return pixels

    def _batches(
        self, paths: Paths, span: Span, shifts_for: ShiftsFor
    ) -> Iterator[tuple[int, int, Array]]:
        """Each launch's first particle, their number, and the replicas in which they may cross."""
        plane = len(paths.sites) ** 2
        total = len(paths.sites_x) * plane
        before, after, pi = (
            max(float(field.max()), -float(field.min()))
            for field in (paths.before, paths.after, paths.pi)
        )
        moved = 2 * max(before, after) + span.interval * pi
        for begin in range(0, total, IMAGES_AT_A_TIME):
            count = min(IMAGES_AT_A_TIME, total - begin)
            first, last = paths.sites_x[[begin // plane, (begin + count - 1) // plane]]
            low = np.array([first, paths.sites[0], paths.sites[0]]) - moved
            high = np.array([last, paths.sites[-1], paths.sites[-1]]) + moved
            shifts = self._backend.from_host(shifts_for(low, high), np.float64)
            step = IMAGES_AT_A_TIME // count
            for start in range(0, len(shifts), step):
                yield begin, count, shifts[start : start + step]

    def _launch(self, name: str, count: int, *arguments: Any) -> None:
        options = compiler_options(real=self._backend.real)
        self._kernels.launch("crossings", options, name, count, count, *arguments)
