"""Fade the corrections for the lattice as σ, the rms linear density on the lattice, grows."""

import numpy as np

# A particle does not feel the matter of its own cell. So on a cubic lattice of spacing d, the force
# of a long wave is too weak by (2/15)·(2.8373/4π)·(kd)², in the mean over its directions. 2.8373 is
# the lattice's Madelung constant, and Σ sin²(k_i·d/2) is (kd)²/4 for such a wave.
LATTICE_BOOST = round(4 * 2 / 15 * 2.837297 / (4 * np.pi), 3)
PATTERN_GONE = 2.0  # the σ at which the particles have forgotten the lattice's axes
DISSOLVED = 0.35  # the σ at which half of that lack is left
HALOS_FORM = 1.75  # the σ at which a mesh force needs half of its last sharpening
ONSET = 0.5  # the range of σ over which that sets in


def order_left(sigma: float) -> float:
    """The share of the lattice's slow growth that remains, as the particles leave their sites."""
    return 1 / (1 + (sigma / DISSOLVED) ** 2)


def collapse(sigma: float) -> float:
    """The share, from 0 to 1, of the power that has gone into small halos.

    A mesh leaves those puffy.
    """
    return float(1 + np.tanh((sigma - HALOS_FORM) / (2 * ONSET))) / 2


def pattern_left(sigma: float) -> float:
    """The share of the lattice's cubic pattern that remains in the force."""
    return max(1 - (sigma / PATTERN_GONE) ** 2, 0.0) ** 2
