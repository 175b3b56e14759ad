"""Find which halos lie within the sphere of a larger one."""

import numpy as np

from ..parallel.communicator import Communicator
from ..parallel.route import Route, overlaps


def find_parents(
    comm: Communicator, ids: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """The ID of the largest larger sphere that holds each of this rank's centres, or −1.

    Lengths are in boxes. Of two equal spheres, that with the lower ID counts as the larger.
    """
    from scipy.spatial import KDTree

    edges = np.linspace(0, 1, comm.size + 1)
    halos = np.column_stack([centres % 1, -radii, ids])
    route = Route(comm, overlaps(edges, halos[:, 0], np.zeros(len(ids)))[1])
    rows, ranks = overlaps(edges, halos[:, 0], radii)
    points = route.send(halos)
    spheres = Route(comm, ranks).send(halos[rows])

    tree = KDTree(points[:, :3], boxsize=1, balanced_tree=False)
    parents = np.full(len(points), -1)
    # A sphere from another rank does not find its own centre here.
    own = np.isin(spheres[:, 4], points[:, 4])
    spheres = spheres[
        tree.query_ball_point(spheres[:, :3], -spheres[:, 3], return_length=True) > own
    ]
    for *centre, size, number in spheres[np.lexsort(spheres.T[:2:-1])[::-1]]:  # the largest last
        inside = np.array(tree.query_ball_point(centre, -size), int)
        sizes, numbers = points[inside, 3:].T
        parents[inside[(sizes > size) | ((sizes == size) & (numbers > number))]] = number
    return route.answer(parents)
