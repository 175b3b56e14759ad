"""Each halo's radii, axes and spin, against direct sums."""

import numpy as np
import pytest

import pmsim
from pmsim.parallel.team import Team

from ..support.halos import nfw, scipy_groups, separations

RANKS = pytest.mark.parametrize("ranks", [pytest.param("many", marks=pytest.mark.mpi), "one"])
FACTS = {"redshift": 0, "cosmology": {"omega_m": 0.3}}


def shrunk(x):
    """The members in the last of spheres that shrink by a tenth, each around the mean before."""
    inner = np.ones(len(x), bool)
    radius = np.linalg.norm(x - x.mean(axis=0), axis=1).max()
    while True:
        radius *= 0.9
        within = np.linalg.norm(x - x[inner].mean(axis=0), axis=1) <= radius
        if within.sum() < max(10, len(x) // 10):
            return inner
        inner = within


@RANKS
def test_every_column_against_direct_sums(device, ranks):
    """The first clump lies in a corner, and so across the ranks."""
    random = np.random.default_rng(0)
    sizes = [900, 200, 60, 25, 12]
    places = np.r_[[[0, 0, 0]], random.uniform(0, 20, (len(sizes) - 1, 3))]
    clumps = [
        at + random.normal(size=(n, 3)) @ random.normal(0, 0.06, (3, 3))
        for at, n in zip(places, sizes, strict=True)
    ]
    x = random.permutation(np.concatenate([*clumps, random.uniform(0, 20, (2000, 3))]))
    v = random.normal(300, 500, x.shape)
    matter = pmsim.Catalogue(x, 20, velocities=v, device=device, **FACTS)
    halos, groups = pmsim.find_halos(matter, min_members=8), scipy_groups(x, 20, least=8)
    assert len(halos) == len(groups) == len(sizes)
    for n, group in enumerate(groups):
        own = separations(x[group], halos.position[n], 20)
        inner = shrunk(own)
        centre = own[inner].mean(axis=0)
        assert separations(halos.inner_position[n], halos.position[n], 20) == pytest.approx(
            centre, abs=1e-6
        )
        assert halos.inner_velocity[n] == pytest.approx(v[group][inner].mean(axis=0), abs=1e-3)
        for percent in (25, 50, 75, 90, 98):
            radius = np.percentile(
                np.linalg.norm(own - centre, axis=1), percent, method="inverted_cdf"
            )
            assert getattr(halos, f"r{percent}")[n] == pytest.approx(radius, rel=1e-5)
        spin = np.cross(own, v[group] - v[group].mean(axis=0)).mean(axis=0)
        assert halos.angular_momentum[n] == pytest.approx(spin, abs=1e-4)
        _, lengths, axes = np.linalg.svd(own / len(own) ** 0.5, full_matrices=False)
        assert halos.axis_lengths[n] == pytest.approx(lengths, rel=1e-4)
        for found, expected in ((halos.major_axis[n], axes[0]), (halos.minor_axis[n], axes[2])):
            assert abs(found @ expected) == pytest.approx(1) and found.max() > -found.min()


def test_the_inner_centre_is_the_cusp_of_the_larger_of_two_halos():
    random = np.random.default_rng(0)
    pair = (
        nfw(3000, 1, 8, random, reach=1) + 10,
        nfw(1200, 0.7, 8, random, reach=1) + np.array([11.4, 10, 10]),
    )
    halos = pmsim.find_halos(pmsim.Catalogue(np.concatenate(pair), 20, **FACTS))
    assert len(halos) == 1 and halos.position[0, 0] > 10.3
    assert halos.inner_position[0] == pytest.approx(10, abs=0.02)
    assert np.isnan(halos.angular_momentum).all() and np.isnan(halos.inner_velocity).all()


def test_a_group_that_spans_the_box_has_no_structure():
    x = np.random.default_rng(0).uniform(0, 20, (500, 3))
    halos = pmsim.find_halos(pmsim.Catalogue(x, 20, **FACTS), linking_length=2)
    assert halos.members.tolist() == [500]
    assert np.isnan(halos.r50).all() and np.isnan(halos.major_axis).all()


@pytest.mark.parametrize("distance", [0.2, 0.0333, 0.0322, 0.016, 1e-3])
def test_no_particle_with_a_neighbour_is_left_out(distance):
    """Those grids end within a word of 30 cells, or with one."""
    from scipy.spatial import cKDTree

    random = np.random.default_rng(0)
    x = random.random((int(min(0.02 / distance**3 + 2, 6000)), 3))
    x[::3, random.integers(3)] *= distance  # at the box's edge
    x = np.r_[x, x[::2] + random.normal(0, distance / 2, x[::2].shape)] % 1
    positions = np.ascontiguousarray((x.T * 2**64).astype(np.uint64))
    is_kept = Team.start().backend.with_neighbours(positions, distance, np.arange(7), 0.02)
    nearest = cKDTree(x, boxsize=1).query(x, 2)[0][:, 1]
    assert is_kept[nearest <= distance].all() and (nearest <= distance).any()
    assert not is_kept[nearest > 3.5 * max(distance, 1 / 300)].any()
