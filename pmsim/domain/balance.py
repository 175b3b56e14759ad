"""Balance the load: divide the box along x so that all ranks get about as much work.

The edges between the ranks' parts are in units of 2⁻³² of the box.
"""

import math

import numpy as np

from ..backend import Array
from ..parallel.communicator import Communicator
from ..parallel.route import Route
from ..parallel.team import Team

PAIRS_PER_PARTICLE = 150  # that take as long as sorting and listing one particle
MOST_SHARE = 1.25  # of the particles on one rank, over the mean: this bounds its memory
FEW = 1 << 19  # particles over the mean, for which any rank has room
SLICES = 16  # of a layer, so that ranks can share a massive halo
SAMPLE = 16  # times the root of a rank's particles: a halo that matters has dozens in it


def most_particles(mean: float) -> float:
    """The most particles that a rank gets, if the ranks have this mean."""
    return max(MOST_SHARE * mean, mean + FEW)


def edges_by_pairs(team: Team, layers: int, positions: Array) -> np.ndarray:
    """Share out the box by work.

    Each slice costs its particles and their pairs, and both are counted in a random sample.

    The `layers` are as thick as the pairs' cutoff. `positions` are this rank's, fixed-point.
    """
    comm = team.comm
    mean = int(comm.sum(positions.shape[1])) / comm.size
    to_host = team.backend.to_host
    stride = max(round(math.sqrt(mean) / SAMPLE), 1)
    chosen = np.arange(positions.shape[1] // stride) * stride
    chosen += np.random.default_rng(0).integers(stride, size=len(chosen))
    chosen = team.backend.from_host(chosen, np.int32)
    sample = to_host(positions[:, chosen]) >> 8 * positions.itemsize - 32
    slices = sample.astype(np.int64) * (layers * SLICES) >> 32
    pairs = _count_pairs(comm, slices, layers)

    particles = stride * comm.sum(np.bincount(slices[0], minlength=layers * SLICES))
    work = PAIRS_PER_PARTICLE * particles + stride**2 * comm.sum(pairs)
    most = most_particles(mean)
    for _ in range(20):  # raise the price of the cheapest particles until none has too many
        work = np.maximum(work, particles * work.sum() / (most * comm.size))
    return even_shares(work, comm.size)


def _count_pairs(comm: Communicator, slices: np.ndarray, layers: int) -> np.ndarray:
    """Count this rank's part of the pairs in the 27 cells around the particles of each slice of x.

    `slices` (3, count) places the particles. Each goes to the owner of its own layer as a target,
    and those of the two beside it as a source. The wrap in y and z is ignored.
    """
    x, y, z = slices // SLICES
    in_layer = np.concatenate([(x + step) % layers for step in (0, -1, 1)])
    cells = (in_layer * layers + np.tile(y, 3)) * layers + np.tile(z, 3)
    rows = np.column_stack([cells, np.r_[slices[0], np.full(2 * len(x), -1)]])
    rows = Route(comm, in_layer * comm.size // layers).send(rows)
    cells, own_slice = rows[np.argsort(rows[:, 0])].T
    targets = cells[own_slice >= 0]
    neighbours = -1
    for row in (targets - layers, targets, targets + layers):
        neighbours += np.searchsorted(cells, row + 2) - np.searchsorted(cells, row - 1)
    return np.bincount(own_slice[own_slice >= 0], neighbours, layers * SLICES).astype(np.int64)


def even_shares(work: np.ndarray, ranks: int) -> np.ndarray:
    """Cut between even slices of the box, each of which goes to the rank that holds its middle."""
    before = np.r_[0, work.cumsum()]
    owners = (before[:-1] + before[1:]) * ranks // (2 * before[-1] + 1)
    return -(-(np.searchsorted(owners, np.arange(ranks + 1)) << 32) // len(work))
