import numpy as np
import pytest
from scipy.integrate import quad

import pmsim
from pmsim.backend.cpu import CpuBackend
from pmsim.backend.cpu.tree import TERMS, Law, plant, short_range

from ..support.helpers import (
    collect,
    config,
    displacements,
    make_lattice,
    rms,
    scatter,
    sites,
    whole_force,
)
from ..support.reference import ewald_force

pytestmark = pytest.mark.any_ranks


@pytest.fixture(scope="module")
def clustered():
    return displacements(pmsim.Simulation(config(24, 25.0)).run())


@pytest.mark.thorough
def test_against_an_ewald_sum(clustered, device):
    stage = config(24, 25.0, force__late__method="treepm", force__late__softening=1e-5)
    lattice = make_lattice(24, 25.0, device=device)
    total = lattice.zeros()
    whole_force(lattice, stage).kick(scatter(lattice, clustered), total, 1.0)
    positions = (sites(24, 25.0) + clustered).reshape(-1, 3)
    expected = ewald_force(positions, positions[::47], 25.0)
    misses = np.linalg.norm(collect(lattice, total).reshape(-1, 3)[::47] - expected, axis=1)
    assert rms(misses / np.linalg.norm(expected, axis=1)) < 0.01


def walk(points, law):
    forest = plant(points, 3)
    return short_range(CpuBackend("double", 3), forest, (0, 3), 3, law)


@pytest.mark.parametrize("distance", [0.02, 0.07, 0.2])
def test_softening_is_that_of_a_spline_cloud(distance):
    def shell(u):
        return 32 * u**2 * (1 - 6 * u**2 + 6 * u**3 if u < 0.5 else 2 * max(1 - u, 0) ** 3)

    law = Law(1.0, 0.1, (0.0,) * TERMS, 0.5, 0.1)
    pair = np.array([[0.01, 1.5, 1.5], [3.01 - distance, 1.5, 1.5]])  # across the box's edge
    accelerations = walk(pair, law)
    expected = quad(shell, 0, distance / 0.1, points=[0.5, 1])[0] / distance**2
    assert accelerations[:, 0] == pytest.approx([-expected, expected])


def test_an_open_tree_is_a_direct_sum_even_with_coincident_particles():
    points = 1.5 + 0.05 * np.random.default_rng(0).standard_normal((1500, 3))
    points[:40] = points[0]
    law = Law(1.0, 1e-9, (0.0,) * TERMS, 0.0, 0.1)
    accelerations = walk(points, law)
    towards = points - points[:, None]
    distance = np.linalg.norm(towards, axis=-1, keepdims=True)
    assert accelerations == pytest.approx(
        (towards / np.where(distance > 0, distance, 1) ** 3).sum(axis=1)
    )
