"""Ranks share the pair force by its work, which a tree of SciPy's counts here."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from pmsim.domain import balance
from pmsim.domain.balance import MOST_SHARE, PAIRS_PER_PARTICLE, edges_by_pairs, even_shares

from ..support.helpers import make_lattice, sites

pytestmark = pytest.mark.mpi
SIDE, CELLS = 32, 25


def test_a_cluster_is_shared_as_far_as_memory_allows(comm, monkeypatch):
    random, q = np.random.default_rng(0), sites(SIDE, 1.0)
    x = (q + random.normal(0, 0.01, q.shape)).reshape(-1, 3) % 1
    x[random.choice(len(x), 8000, replace=False)] = random.normal(0.45, 0.02, (8000, 3))
    neighbours = KDTree(x, boxsize=1).query_ball_point(x, 1.5 / CELLS, np.inf, return_length=True)
    team = make_lattice(SIDE, 1.0).team
    counts = np.bincount((x[:, 0] * CELLS).astype(int), minlength=CELLS)
    positions = (x[comm.rank :: comm.size].T * 2**32).astype(np.uint32)

    def over_the_mean(edges):
        """The most work and the most particles that any rank has."""
        low, high = edges[comm.rank : comm.rank + 2]
        mine = (low <= x[:, 0] * 2**32) & (x[:, 0] * 2**32 < high)
        loads = np.array([(neighbours + PAIRS_PER_PARTICLE)[mine].sum(), mine.sum()])
        return comm.max(loads) * comm.size / comm.sum(loads)

    by_count = over_the_mean(even_shares(counts, comm.size))[0]
    assert over_the_mean(edges_by_pairs(team, CELLS, positions))[0] < 1.25 < 1.7 < by_count
    monkeypatch.setattr(balance, "FEW", 0)
    work, count = over_the_mean(edges_by_pairs(team, CELLS, positions))
    assert work <= by_count and count < 1.05 * MOST_SHARE
