"""Choose a seed with which a small box holds its fair share of galaxy clusters.

A few clusters decide P(k) on small scales, and its errors. Most small boxes have too few of them,
as they lack the long waves on which clusters form.
"""

import math

import numpy as np

from ..config.schema import Config
from ..cosmology.linear_power import top_hat_rms
from ..halos.concentration import COLLAPSE
from ..linear_fields import white_noise
from ..parallel.team import Team
from ..plan.plan import Plan

SEEDS = 64  # that are tried, from the user's own on
SIDE = 24  # cells, on which the linear density is looked at
RADII = np.geomspace(1 / 16, 1 / 4, 7)  # of the regions that may collapse, in boxes
OF_THE_NOISE = {"generator", "fixed", "inverted"}


def fair_seed(plan: Plan, box_size: float, a: float, team: Team) -> int:
    """The seed with which as much of the box collapses by `a` as of the universe, at each mass.

    Heavy regions count for more, as they do in P(k). The box's size is in Mpc/h.
    """
    n = np.fft.fftfreq(SIDE, 1 / SIDE)
    k = np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n[: SIDE // 2 + 1] ** 2)
    k = 2 * np.pi / box_size * np.maximum(k, 1)
    radii = box_size * RADII
    x = radii[:, None, None, None] * k
    top_hats = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    filters = top_hats * np.sqrt(plan.linear_power(k, a) * (SIDE / box_size) ** 3)
    sigmas = top_hat_rms(lambda k: plan.linear_power(k, a), radii)
    expected = np.array([math.erfc(COLLAPSE / sigma / 2**0.5) / 2 for sigma in sigmas])

    def misfit(seed: int) -> float:
        initial = plan.config.initial.model_dump(include=OF_THE_NOISE) | {"seed": seed}
        config = Config(box={"size": box_size, "particles": SIDE}, initial=initial)
        modes = np.fft.rfftn(white_noise(config, comm=team))
        densities = np.fft.irfftn(filters * modes, (SIDE,) * 3, axes=(1, 2, 3))
        shares = (densities > COLLAPSE).mean(axis=(1, 2, 3))
        return float(np.square(RADII**3 * (shares - expected)).sum())

    first = plan.config.initial.seed
    return min([first, *((first + n) % 2**31 for n in range(1, SEEDS))], key=misfit)
