import finufft
import numpy as np
import pytest

from pmsim.force.nufft import NUFFT
from pmsim.stepping.schedule import Step

from ..support.helpers import acceleration, error, make_lattice
from ..support.reference import fourier_force, sheet

pytestmark = pytest.mark.any_ranks
STEP = Step(1, 1.0, 1.0, 1.0, 0.0, "late")
PSI = np.random.default_rng(2).standard_normal((8, 8, 8, 3))


@pytest.mark.parametrize(("tolerance", "resample"), [(1e-2, 1), (1e-5, 2), (1e-10, 1)])
def test_against_a_direct_sum(tolerance, resample, device):
    force = NUFFT(8, 10.0, 12, resample, 12, tolerance).solver(
        make_lattice(8, 10.0, device=device), STEP
    )
    expected = fourier_force(sheet(PSI, 10, resample), sheet(PSI, 10, 1), 10, largest=5)
    assert error(acceleration(force, PSI).reshape(-1, 3), expected) < tolerance


def test_against_finufft():
    angles = (2 * np.pi / 10 * sheet(PSI, 10, 1)).T.copy() % (2 * np.pi)
    options = {"eps": 1e-12, "nthreads": 1}
    delta = finufft.nufft3d1(*angles, np.ones(512, complex) / 512, (15,) * 3, isign=-1, **options)
    k = np.array(np.meshgrid(*[2 * np.pi / 10 * np.arange(-7, 8)] * 3, indexing="ij"))
    modes = 1j * k * delta / np.maximum((k**2).sum(axis=0), 1e-9)
    expected = finufft.nufft3d2(*angles, modes, isign=1, **options).real.T
    result = acceleration(NUFFT(8, 10.0, 15, 1, 15, 1e-5).solver(make_lattice(8, 10.0), STEP), PSI)
    assert error(result.reshape(-1, 3), expected) < 1e-5
