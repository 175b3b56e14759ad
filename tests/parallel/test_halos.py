"""The same groups as SciPy's on 1, 2, 3 and 5 ranks."""

import numpy as np
import pytest

import pmsim
from pmsim.parallel.launch import world

from ..support.halos import assert_same_groups, scipy_groups, separations
from ..support.helpers import config, sites

pytestmark = pytest.mark.mpi


def snake():
    """A chain that winds through every slab four times and across the box's edge, and clumps."""
    rng, turn = np.random.default_rng(0), np.linspace(0, 4 * np.pi, 420)
    chain = np.stack([1 + 4.4 * np.sin(turn), 0.5 * turn, np.full(420, 9.99)], axis=1)
    clumps = rng.uniform(0, 10, (4, 1, 3)) + rng.normal(0, 0.08, (4, 23, 3))
    return rng.permutation(np.concatenate([chain, *clumps]))


CASES = {
    "snake": (snake(), 0.2),
    "near percolation": (np.random.default_rng(1).uniform(0, 10, (512, 3)), 0.8),
    "links longer than slabs": (np.random.default_rng(2).uniform(0, 10, (512, 3)) ** 3 / 100, 1.5),
    "all in one place": (np.full((512, 3), 7.0), 0.2),
}


@pytest.mark.parametrize("name", CASES)
def test_slabs_one_plane_thick(name, comm):
    points, length = CASES[name]
    for ranks in (1, 2, 3, 5):
        few = world().Split(int(comm.rank < ranks))
        if comm.rank < ranks:
            state = pmsim.Simulation(
                config(8, 10, time__steps=1, force__early__steps=0), comm=few
            ).run()
            state = state.copy((points.reshape(8, 8, 8, 3) - sites(8, 10))[state.local_planes])
            halos = pmsim.find_halos(state, linking_length=length, min_members=3, member_ids=True)
            assert_same_groups(halos, scipy_groups(points, 10, length, 3))
        comm.barrier()


def test_spheres_wider_than_slabs_are_the_same_on_any_ranks(comm):
    """Most particles lie near one plane, so that the ranks' spans there are thin."""
    rng, found = np.random.default_rng(0), []
    cores = [rng.normal([0, y, 5], 0.12, (n, 3)) for y, n in ((2, 2500), (2.9, 300), (7, 1000))]
    points = np.concatenate([*cores, rng.uniform(0, 10, (296, 3))])
    for ranks in (1, 2, 3, 5):
        few = world().Split(int(comm.rank < ranks))
        if comm.rank < ranks:
            matter = pmsim.Catalogue(points, 10, cosmology={"omega_m": 0.3}, comm=few)
            found.append(pmsim.find_halos(matter, overdensities=["200m", "500c"], subsample=0.1))
            for name in ("centre", "m200m", "m500c", "v_max", "parent", "subsample_ids"):
                assert np.array_equal(getattr(found[-1], name), getattr(found[0], name))
        comm.barrier()
    for halos in found:
        apart = np.linalg.norm(separations(points, halos.centre[0], 10), axis=1)
        assert (apart < halos.r200m[0]).sum() == pytest.approx(
            halos.m200m[0] / matter.particle_mass, abs=1
        )
