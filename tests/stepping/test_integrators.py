from itertools import pairwise

import pytest

from pmsim.cosmology.background import Background
from pmsim.stepping.integrators import INTEGRATORS
from pmsim.stepping.schedule import step_ends

BACKGROUND = Background(0.3)
TOP_HAT_ERRORS = {
    "fastpm": (5.0e-2, 1.3e-2, 3.3e-3, 8.2e-4),
    "powerfrog": (1.7e-2, 4.1e-3, 9.6e-4, 2.3e-4),
    "bullfrog": (7.2e-3, 7.1e-4, 5.9e-5, 4.6e-6),
}


@pytest.mark.parametrize("a", [0.01, 0.3, 1.0])
def test_powerfrogs_first_step(a):
    p = INTEGRATORS["powerfrog"](BACKGROUND.growth(0), BACKGROUND.growth(a))
    assert p == pytest.approx(-5 / 7, abs=1e-12)


@pytest.mark.parametrize("name", TOP_HAT_ERRORS)
def test_spherical_top_hat(name):
    for steps, expected in zip((4, 16, 64, 256), TOP_HAT_ERRORS[name], strict=True):
        x, pi = 1.0, -1.2 / 3
        ends = step_ends(BACKGROUND, 0, [1.0], steps, "growth")
        for start, end in pairwise(map(BACKGROUND.growth, [0, *ends])):
            half, p = (end.D - start.D) / 2, INTEGRATORS[name](start, end)
            x += half * pi
            pi = p * pi + (1 - p) * (x - x**-2) / 3 / (start.D + half)
            x += half * pi
        assert abs(x / 0.4856183 - 1) == pytest.approx(expected, rel=0.04)  # two digits are known
