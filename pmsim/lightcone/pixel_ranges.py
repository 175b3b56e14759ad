"""Sets of HEALPix pixels, kept as ranges so that their memory follows their outline."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backend import Array, Backend

AT_A_TIME = 1 << 18  # pixels


@dataclass(frozen=True, eq=False)
class PixelRanges:
    """The pixels starts[n] ≤ pixel < ends[n]. A pixel's place is its number among those."""

    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def whole(cls, pixels: int) -> "PixelRanges":
        """The set of all of so many pixels."""
        return cls(np.array([0]), np.array([pixels]))

    @classmethod
    def of_flags(cls, pieces: Iterable[np.ndarray]) -> "PixelRanges":
        """The pixels whose flags are true. The flags come in consecutive pieces."""
        borders = []
        first = 0
        is_inside = False
        for flags in pieces:
            borders.append(first + np.flatnonzero(np.diff(flags, prepend=is_inside)))
            first += len(flags)
            is_inside = bool(flags[-1])
        if is_inside:
            borders.append(np.array([first]))
        edges = np.concatenate(borders)
        return cls(edges[::2], edges[1::2])

    @classmethod
    def of_pixels(cls, pixels: np.ndarray) -> "PixelRanges":
        """The set of these pixels, which may come in any order."""
        pixels = np.unique(pixels)
        return cls(pixels[~np.isin(pixels - 1, pixels)], pixels[~np.isin(pixels + 1, pixels)] + 1)

    @property
    def count(self) -> int:
        """The number of pixels in the set."""
        return int(self._before[-1])

    def places_of(self, pixels: np.ndarray) -> np.ndarray:
        """The place of each pixel in the set, or −1 if it is not in it."""
        return _places_of(np, self.starts, self.ends, self._before, pixels)

    def finder_on(self, backend: Backend) -> Callable[[Array], Array]:
        """A function like `places_of`, for arrays of a back end."""
        tables = (backend.from_host(t, np.int64) for t in (self.starts, self.ends, self._before))
        return partial(_places_of, backend.xp, *tables)

    def pixels_at(self, places: slice) -> np.ndarray:
        """The pixels at a span of places."""
        numbers = np.arange(places.start, places.stop, places.step)
        run = np.searchsorted(self._before, numbers, "right") - 1
        return self.starts[run] + numbers - self._before[run]

    @cached_property
    def _before(self) -> np.ndarray:
        """The pixels in the set before each range, and last their total."""
        return np.append(0, np.cumsum(self.ends - self.starts))


def _places_of(xp: Any, starts: Array, ends: Array, before: Array, pixels: Array) -> Array:
    run = xp.searchsorted(starts, pixels, "right") - 1
    is_inside = (run >= 0) & (pixels < ends[run])
    return xp.where(is_inside, before[run] + pixels - starts[run], -1)


def in_pieces(count: int) -> list[slice]:
    """Cut so many pixels into spans that take little memory."""
    return [slice(start, min(start + AT_A_TIME, count)) for start in range(0, count, AT_A_TIME)]
