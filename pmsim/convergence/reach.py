"""Find k_max, the wave number up to which a spectrum's noisy error stays within a tolerance.

accuracy.json stores k_max under the name `reach`, and so the code uses that name too.
"""

from typing import NamedTuple

import numpy as np

SMOOTHING = 0.12  # the width in ln k over which errors are averaged
BOX_TO_BOX = 0.25  # of an error: its rms scatter between small boxes
FIRST_SURE_BIN = 2  # counted from 0; the k bins before it hold 80 modes in all

FEW_MODES = "too few modes"
UNCONVERGED = "the reference is not converged"


class Curve(NamedTuple):
    """The smoothed error of a spectrum, and the two things that blur it."""

    k: np.ndarray  # h/Mpc
    error: np.ndarray
    noise: np.ndarray  # from the scatter between k bins
    bias: np.ndarray  # the likely error of the reference itself

    @property
    def uncertainty(self) -> np.ndarray:
        """The rms by which the error of a large box may differ from this one."""
        return np.sqrt(self.noise**2 + self.bias**2 + (BOX_TO_BOX * self.error) ** 2)


class Reach(NamedTuple):
    """The wave number up to which an error stays within a tolerance, in h/Mpc."""

    k: float
    low: float  # the ends of its likely range
    high: float
    bound: str = ""  # ">" or "<" if the reach is only known to lie beyond or below k
    doubt: str = ""  # why the test cannot tell more, if it cannot


def smoothed(k: np.ndarray, modes: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The errors averaged over nearby k bins, and the noise of those averages."""
    widths = np.maximum(SMOOTHING, 0.5 * k[0] / k)
    weights = np.exp(-0.5 * (np.log(k / k[:, None]) / widths[:, None]) ** 2) * modes / k**2
    weights /= weights.sum(axis=1, keepdims=True)
    # A second difference removes the trend, and has 6 times the variance of one k bin.
    variances = np.pad(np.diff(errors, 2) ** 2 / 6, 1, "edge")
    return weights @ errors, np.sqrt(weights**2 @ variances)


def curve_of(k: np.ndarray, modes: np.ndarray, errors: np.ndarray, coarse: np.ndarray) -> Curve:
    """Smooth a run's `errors` against a reference with half its spacing.

    `coarse` are those of a converged run at the run's own spacing. Gravity has almost no scale of
    its own, so the reference errs at k about as much as that run does at k/2.
    """
    error, noise = smoothed(k, modes, errors)
    coarse_error, _ = smoothed(k, modes, coarse)
    return Curve(k, error, noise, bias=np.interp(k / 2, k, abs(coarse_error), left=0.0))


def crossing(k: np.ndarray, sizes: np.ndarray, tolerance: float) -> float:
    """The first k at which `sizes` exceed the tolerance, or infinity if they never do."""
    beyond = np.flatnonzero(sizes > tolerance)
    if not len(beyond):
        return np.inf
    pair = slice(max(beyond[0] - 1, 0), beyond[0] + 1)
    return float(np.interp(tolerance, sizes[pair], k[pair]))


def reach_of(curve: Curve, tolerance: float) -> Reach:
    """The k at which the curve leaves the tolerance, or as much of that as can be told."""
    k = curve.k
    size = abs(curve.error)
    best = crossing(k, size, tolerance)
    low = crossing(k, size + curve.uncertainty, tolerance)
    high = crossing(k, size - curve.uncertainty, tolerance)
    limits = {
        FEW_MODES: crossing(k, curve.noise, tolerance),
        UNCONVERGED: crossing(k, curve.bias, tolerance),
    }
    doubt = min(limits, key=limits.__getitem__)

    if best < k[FIRST_SURE_BIN]:
        return Reach(float(k[FIRST_SURE_BIN]), 0.0, high, bound="<", doubt=FEW_MODES)
    if limits[doubt] < best:
        return Reach(limits[doubt], low, np.inf, bound=">", doubt=doubt)
    if best == np.inf:
        return Reach(float(k[-1]), min(low, float(k[-1])), np.inf, bound=">")
    return Reach(best, low, high)
