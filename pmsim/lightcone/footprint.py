"""The part of the sky that a survey sees. Right ascension is from x towards y, and z is north."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .pixel_ranges import PixelRanges, in_pieces

COARSE = 32  # the nside of the cells that outline a footprint
ROWS = 96  # of a table of clearances, from the north pole to the south. It has twice the columns


def healpix(nside: int, order: str = "RING") -> Any:
    """HEALPix's geometry, in the order "RING" or "NEST"."""
    from ducc0.healpix import Healpix_Base

    return Healpix_Base(nside, order)


def sky_angles(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The right ascension and the declination of places (n, 3), in degrees."""
    x, y, z = places.T
    ra = np.degrees(np.arctan2(y, x)) % 360 % 360  # the first can round up to 360
    return ra, np.degrees(np.arctan2(z, np.hypot(x, y)))


def _rows_of(dec: np.ndarray) -> np.ndarray:
    """The rows of a table of clearances for declinations in degrees."""
    return np.minimum((90 - dec) * ROWS / 180, ROWS - 1).astype(int)


class Footprint(ABC):
    """A region of the sky."""

    @abstractmethod
    def contains(self, places: np.ndarray) -> np.ndarray:
        """Whether the direction of each of the places (n, 3) lies in the region."""

    @property
    @abstractmethod
    def share(self) -> float:
        """The region's share of the whole sky."""

    @abstractmethod
    def _angles_to(self, directions: np.ndarray) -> np.ndarray:
        """Lower bounds on the angles from unit vectors (n, 3) to the region, in radians."""

    def pixels(self, nside: int) -> PixelRanges:
        """The pixels of a RING map whose centres lie in the region."""
        centres = healpix(nside).pix2vec
        is_row_near = self.clearances.min(axis=1) <= 0

        def flags(span: slice) -> np.ndarray:
            # RING runs from north to south, so the span's ends bound its latitudes.
            _, dec = sky_angles(centres(np.array([span.start, span.stop - 1])))
            northmost, southmost = _rows_of(dec)
            if not is_row_near[northmost : southmost + 1].any():
                return np.zeros(span.stop - span.start, bool)
            return self.contains(centres(np.arange(span.start, span.stop)))

        return PixelRanges.of_flags(map(flags, in_pieces(12 * nside**2)))

    @cached_property
    def clearances(self) -> np.ndarray:
        """Lower bounds on the angle to the region, for cells that are even in θ and φ.

        The table is (ROWS, 2·ROWS), in radians. Work on what lies far from the region is skipped.
        """
        cell = np.pi / ROWS
        theta, phi = (np.mgrid[:ROWS, : 2 * ROWS].reshape(2, -1) + 0.5) * cell
        middles = np.column_stack(
            [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        )
        return self._angles_to(middles).reshape(ROWS, -1) - cell

    def may_meet(self, centres: np.ndarray, radius: float, margin: float = 0.0) -> np.ndarray:
        """Whether balls around centres (n, 3) may come within `margin` radians of the region."""
        ra, dec = sky_angles(centres)
        rows = _rows_of(dec)
        columns = np.minimum(ra * ROWS / 180, 2 * ROWS - 1).astype(int)
        distances = np.linalg.norm(centres, axis=1)
        seen = np.arcsin(radius / np.maximum(distances, radius))
        return (distances <= radius) | (self.clearances[rows, columns] <= seen + margin)


@dataclass(frozen=True)
class Rectangle(Footprint):
    """A range of right ascension and one of declination, in degrees and with their edges."""

    ra: tuple[float, ...]  # eastward from the first to the second, through 0 if need be
    dec: tuple[float, ...]

    @property
    def _width(self) -> float:
        return (self.ra[1] - self.ra[0]) % 360 or 360

    @property
    def share(self) -> float:
        south, north = np.sin(np.radians(self.dec))
        return self._width / 360 * (north - south) / 2

    def contains(self, places: np.ndarray) -> np.ndarray:
        ra, dec = sky_angles(places)
        return (
            ((ra - self.ra[0]) % 360 <= self._width) & (self.dec[0] <= dec) & (dec <= self.dec[1])
        )

    def _angles_to(self, directions: np.ndarray) -> np.ndarray:
        ra, dec = sky_angles(directions)
        in_dec = np.maximum(self.dec[0] - dec, dec - self.dec[1])
        eastward = (ra - self.ra[0]) % 360
        in_ra = np.clip(np.minimum(eastward - self._width, 360 - eastward), 0, 90)
        to_meridian = np.arcsin(np.sin(np.radians(in_ra)) * np.cos(np.radians(dec)))
        return np.maximum(np.radians(in_dec), to_meridian)


@dataclass(frozen=True, eq=False)
class Mask(Footprint):
    """A footprint made of pixels of a HEALPix map."""

    nside: int
    order: str  # "RING" or "NEST"
    inside: PixelRanges

    @property
    def share(self) -> float:
        return self.inside.count / (12 * self.nside**2)

    def contains(self, places: np.ndarray) -> np.ndarray:
        if not len(places):
            return np.zeros(0, bool)
        pixels = healpix(self.nside, self.order).vec2pix(np.ascontiguousarray(places))
        return self.inside.places_of(pixels) >= 0

    def _angles_to(self, directions: np.ndarray) -> np.ndarray:
        from scipy.spatial import KDTree

        own = healpix(self.nside, self.order)
        coarse = healpix(COARSE)
        is_touched = np.zeros(coarse.npix(), bool)
        for span in in_pieces(self.inside.count):
            is_touched[coarse.vec2pix(own.pix2vec(self.inside.pixels_at(span)))] = True
        chords, _ = KDTree(coarse.pix2vec(np.flatnonzero(is_touched))).query(directions)
        return 2 * np.arcsin(np.minimum(chords / 2, 1)) - coarse.max_pixrad() - own.max_pixrad()
