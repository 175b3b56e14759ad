"""The springs that take the lattice's cubic pattern out of the force."""

import numpy as np
import pytest

from pmsim.force.springs import LATTICE_PATTERN, add_springs

from ..support.helpers import collect, make_lattice, scatter, sites

pytestmark = pytest.mark.any_ranks


def test_the_pattern_is_that_of_point_masses():
    """A plane wave on a lattice of unit spacing pulls through each of its aliases k + G."""
    harmonics = 2 * np.pi * np.stack(np.meshgrid(*[np.arange(-14, 15)] * 3), -1).reshape(-1, 3)
    harmonics = harmonics[harmonics.any(axis=1)]

    def excess(direction, k=0.2):
        def pull(waves):
            squares = (waves**2).sum(axis=1)
            return np.sum((waves @ direction) ** 2 / squares * np.exp(-squares / 200))

        own = np.exp(-(k**2) / 200)
        return (own + pull(harmonics + k * direction) - pull(harmonics) - 1) / k**2

    difference = excess(np.array([1, 0, 0])) - excess(np.ones(3) / 3**0.5)
    assert difference / (1 - 1 / 3) == pytest.approx(LATTICE_PATTERN, rel=0.02)


@pytest.mark.parametrize("n", [(1, 0, 0), (0, 0, 1), (1, -1, 0), (1, 1, 1)])
def test_a_long_wave_loses_its_pattern(n, device):
    lattice, k = make_lattice(32, 32.0, device=device), 2 * np.pi / 32 * np.array(n)
    direction = k / np.linalg.norm(k)
    psi = np.sin(sites(32, 32.0) @ k + 0.3)[..., None] * direction
    force = lattice.zeros()
    add_springs(lattice, scatter(lattice, psi), 0.1, force)
    expected = -0.1 * (k @ k) * ((direction**4).sum() - 3 / 5)
    assert collect(lattice, force) == pytest.approx(expected * psi, rel=0.01, abs=1e-12)
