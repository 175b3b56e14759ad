"""What a friends-of-friends group would weigh if the run had many more particles.

A group of N members counts for N·(1 + c·N^−0.6) particles (Warren et al. 2006). The correction c
depends on the force. It is fitted so that counts agree with those of 8 times the particles.
"""

from typing import Any

import numpy as np

from ..config.presets import SHARPENED_LINK
from ..config.tables import HaloFinder

OF_PAIRS = -0.75  # chance links make small groups too large; Warren's own −1 takes off too much
OF_A_SHARPENED_MESH = 1.0  # which with its shorter links gives the mass at the standard length


def mass_correction(settings: HaloFinder, resolves_halos: bool | None, is_sharpened: bool) -> float:
    """The number c. An unknown force is taken to be an N-body code's."""
    if not settings.correct_masses:
        return 0.0
    if resolves_halos is not False:
        return OF_PAIRS
    is_fitted = is_sharpened and settings.linking_length == SHARPENED_LINK
    return OF_A_SHARPENED_MESH if is_fitted else 0.0


def corrected(members: Any, correction: float) -> Any:
    """The corrected size in particles, which rises with the number of members."""
    return members * (1 + correction * np.maximum(members, 1.0) ** -0.6)
