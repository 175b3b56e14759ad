"""Friends of friends by SciPy."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree


def scipy_groups(positions, size, linking_length=0.2, least=20):
    """The indices of each group's members, in pmsim's order."""
    count = len(positions)
    tree = cKDTree(positions % size, boxsize=size)
    pairs = tree.query_pairs(linking_length * size / count ** (1 / 3), output_type="ndarray")
    links = coo_matrix((np.ones(len(pairs), bool), pairs.T), (count, count))
    labels = connected_components(links, directed=False)[1]
    groups = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    return sorted((g for g in groups if len(g) >= least), key=lambda g: (-len(g), g[0]))


def assert_same_groups(halos, groups):
    assert halos.members.tolist() == [len(group) for group in groups]
    assert halos.member_ids.tolist() == [n + 1 for group in groups for n in group]
    assert halos.first_id.tolist() == [group[0] + 1 for group in groups]


def centre(points, size):
    return (points[0] + ((points - points[0] + size / 2) % size - size / 2).mean(axis=0)) % size
