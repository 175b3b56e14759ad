"""Ranks share the pair force by its work, which a tree of SciPy's counts here."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from pmsim.parallel import balance
from pmsim.parallel.balance import MOST_SHARE, PAIRS_PER_PARTICLE, SharesByPairs
from pmsim.parallel.domain import Domain

from ..support.helpers import make_lattice, scatter, sites

pytestmark = pytest.mark.mpi
SIDE, CELLS = 32, 25


def test_a_cluster_is_shared_as_far_as_memory_allows(comm, monkeypatch):
    random, q = np.random.default_rng(0), sites(SIDE, 1.0)
    x = (q + random.normal(0, 0.01, q.shape)).reshape(-1, 3) % 1
    x[random.choice(len(x), 8000, replace=False)] = random.normal(0.45, 0.02, (8000, 3))
    neighbours = KDTree(x, boxsize=1).query_ball_point(x, 1.5 / CELLS, np.inf, return_length=True)
    lattice = make_lattice(SIDE, 1.0)
    particles = lattice.particles(scatter(lattice, x.reshape(q.shape) - q))

    def over_the_mean(shares):
        """The most work and the most particles that any rank has."""
        low, high = Domain(lattice.team, [particles], 8, (CELLS,) * 3, shares=shares).cells.span
        mine = (low <= x[:, 0] * 2**32) & (x[:, 0] * 2**32 < high)
        loads = np.array([(neighbours + PAIRS_PER_PARTICLE)[mine].sum(), mine.sum()])
        return comm.max(loads) * comm.size / comm.sum(loads)

    assert over_the_mean(SharesByPairs())[0] < 1.25 < 1.7 < over_the_mean(None)[0]
    monkeypatch.setattr(balance, "FEW", 0)
    work, count = over_the_mean(SharesByPairs())
    assert work <= over_the_mean(None)[0] and count < 1.05 * MOST_SHARE
