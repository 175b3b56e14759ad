"""Find when each track had half its peak mass, and the concentration that follows from that."""

import numpy as np

from ..parallel.communicator import Communicator
from .tracks import LEVELS

OCTAVES = 64  # of the mass in Msun/h, which hold every halo
EARLIEST = 1e-3  # scale factor, so that a halo of the first step has a finite redshift


def _level(masses: np.ndarray) -> np.ndarray:
    return LEVELS * np.log2(masses.astype(float))


def raise_peaks(tracks: np.ndarray, a_before: float, a: float) -> None:
    """Raise `m_peak` to the present mass, and note when in this step it passed each level."""
    old = _level(tracks["m_peak"])[:, None]
    tracks["m_peak"] = np.maximum(tracks["m_peak"], tracks["mass"])
    new = _level(tracks["m_peak"])[:, None]
    levels = np.floor(new) + np.arange(-LEVELS, 1)
    places = (levels - np.floor(old) + LEVELS).astype(int)
    known = np.take_along_axis(tracks["reached"], np.minimum(places, LEVELS), axis=1)
    passed = a_before + (a - a_before) * (levels - old) / np.maximum(new - old, 1e-30)
    tracks["reached"] = np.where(places <= LEVELS, known, passed)


def half_mass_time(tracks: np.ndarray) -> np.ndarray:
    """The scale factor at which each first had half its peak mass."""
    below, above = tracks["reached"].T[:2]
    return np.maximum(below + _level(tracks["m_peak"]) % 1 * (above - below), EARLIEST)


def concentration_factors(comm: Communicator, tracks: np.ndarray) -> np.ndarray:
    """Each halo's concentration over the usual one for its mass. `tracks` are their centrals.

    It is inversely proportional to the scale factor at which the halo formed (Wechsler et al.
    2002). The usual time is that of the run's own halos, between its means in octaves of mass.
    """
    octaves = np.log2(tracks["mass"].astype(float))
    logs = np.log(half_mass_time(tracks))
    sums = [np.bincount(octaves.astype(int), w, OCTAVES) for w in (None, octaves, logs)]
    counts, middles, means = comm.sum(np.array(sums, float))
    filled = counts > 0
    if not filled.any():
        return np.zeros(0)
    usual = np.interp(octaves, middles[filled] / counts[filled], means[filled] / counts[filled])
    return np.exp(usual - logs)
