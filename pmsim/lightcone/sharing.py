"""Shares each crossing among pixels and shells, by weights that have a gradient."""

from functools import cached_property
from typing import NamedTuple

import numpy as np


class Shares(NamedTuple):
    """The four pixels that share each of n crossings, with their weights."""

    pixels: np.ndarray  # (n, 4)
    weights: np.ndarray  # (n, 4)
    by_height: np.ndarray  # their derivatives with respect to cos θ
    by_longitude: np.ndarray  # and by φ


class Rings:
    """HEALPix's rings. Weights are linear in φ along the two nearest, and in cos θ between them.

    They fall to zero at the poles. So every pixel collects its own area, but for a known factor on
    the two rings where the caps begin.
    """

    def __init__(self, nside: int) -> None:
        from ducc0.healpix import Healpix_Base

        self.nside = nside
        rings = Healpix_Base(nside, "RING").sht_info()
        self._heights = np.concatenate([[1], np.cos(rings["theta"]), [-1]])
        self._counts, self._starts, self._phi0 = (
            np.pad(rings[key].astype(kind), 1, "edge")
            for key, kind in (("nphi", np.int64), ("ringstart", np.int64), ("phi0", float))
        )

    def shares(self, directions: np.ndarray) -> Shares:
        """The pixels and weights for unit vectors (n, 3)."""
        height = directions[:, 2]
        longitude = np.arctan2(directions[:, 1], directions[:, 0])
        last = len(self._heights) - 1
        rings = np.searchsorted(-self._heights, -height).clip(1, last)[:, None] - [1, 0]
        above, below = self._heights[rings].T
        slope = ((rings > 0) & (rings < last)) * [1, -1] / (above - below)[:, None]
        across = slope * np.column_stack([height - below, height - above])
        per_radian = self._counts[rings] / (2 * np.pi)
        before, fraction = np.divmod((longitude[:, None] - self._phi0[rings]) * per_radian, 1)
        pixels = (before.astype(np.int64)[..., None] + [0, 1]) % self._counts[rings, None]
        along = np.stack([1 - fraction, fraction], axis=-1)
        parts = (
            pixels + self._starts[rings, None],
            across[..., None] * along,
            slope[..., None] * along,
            (across * per_radian)[..., None] * [-1, 1],
        )
        return Shares(*(part.reshape(-1, 4) for part in parts))

    def solid_angles(self, pixels: slice) -> np.ndarray:
        """The integral of each of these pixels' weight over the sky."""
        rings = np.searchsorted(self._starts[1:-1], np.arange(pixels.start, pixels.stop), "right")
        return np.pi * (self._heights[rings - 1] - self._heights[rings + 1]) / self._counts[rings]

    @cached_property
    def window(self) -> np.ndarray:
        """What the sharing multiplies a_ℓm by, up to ℓ = 2·nside, if the sky is locally flat."""
        samples = np.linspace(1, len(self._heights) - 2, min(4 * self.nside - 1, 255))
        theta = np.arccos(self._heights)
        rings = samples.round().astype(int)
        counts = self._counts[rings]
        widths = (
            2 * np.pi * np.sin(theta[rings]) / counts,
            (theta[rings + 1] - theta[rings - 1]) / 2,
        )
        angles = (np.arange(8) + 0.5) * np.pi / 16
        east = np.outer(np.cos(angles), widths[0])
        north = np.outer(np.sin(angles), widths[1])
        ell = np.arange(2 * self.nside + 1)
        waves = np.sqrt(ell * (ell + 1)) / (2 * np.pi)
        powers = ((np.sinc(n * east) * np.sinc(n * north)) ** 4 for n in waves)
        return np.sqrt([power.mean(axis=0) @ counts / counts.sum() for power in powers])


def ramp(beyond: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The share of the outer shell, so far beyond an edge that is `width` wide; and its slope."""
    t = np.clip(beyond / width + 0.5, 0, 1)
    return t * t * (3 - 2 * t), 6 * t * (1 - t) / width


def volume_within(edges: np.ndarray, width: float) -> np.ndarray:
    """The volumes of spheres with such edges, for each steradian."""
    return edges**3 / 3 + edges * width**2 / 20
