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


def separations(points, origin, size):
    return (points - origin + size / 2) % size - size / 2


def sphere_by_brute_force(points, group, size, densities):
    """The centre, the sorted distances from it, and how many reach each number density."""
    apart = separations(points[group][:, None], points[group], size)
    u = np.linspace(1e-9, 1, 100_001)  # the potential of a cubic spline's mass, by integration
    shells = u**2 * np.where(u < 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3)
    depths = (shells.cumsum() / u + (shells / u)[::-1].cumsum()[::-1] - shells / u) / shells.sum()
    r = np.maximum(np.linalg.norm(apart, axis=2) / (2.8 / 30 * size / len(points) ** (1 / 3)), 1e-9)
    middle = points[group[np.where(r < 1, np.interp(r, u, depths), 1 / r).sum(axis=1).argmax()]]
    r, counts = np.sort(np.linalg.norm(separations(points, middle, size), axis=1)), []
    for density in densities:
        needed = 4 / 3 * np.pi * r**3 * density
        is_dense = np.arange(1, len(r) + 1) >= needed
        end = np.flatnonzero(~is_dense & (needed > 1.5 * len(group)))[0]
        counts.append(np.flatnonzero(is_dense[:end])[-1] + 1)
    return middle % size, r, counts


def nfw(count, r200, concentration, random, reach=2):
    """About the origin, with `count` particles within r200, and going on to `reach` times that."""
    s = np.linspace(0, reach * concentration, 20_000)
    enclosed = np.log1p(s) - s / (1 + s)
    each = np.interp(concentration, s, enclosed) / count
    r = r200 / concentration * np.interp(np.arange(0, enclosed[-1], each), enclosed, s)
    directions = random.normal(size=(len(r), 3))
    return directions * (r / np.linalg.norm(directions, axis=1))[:, None]
