"""Halos' masses at the time when they cross the cone, by matching abundances between two steps.

The halo that is the r-th heaviest after one step gets a mass between its own and that of the r-th
heaviest after the step before or after. So the density above any mass moves smoothly from one
step's to the other's, whatever merges or splits in between.
"""

from typing import NamedTuple

import numpy as np

from ..parallel.communicator import Communicator
from ..particles.hashing import scrambled


class Abundance(NamedTuple):
    """How many halos of the whole box have each mass, the heaviest first."""

    sizes: np.ndarray  # masses, in whole particles
    counts: np.ndarray
    redshift: float

    @classmethod
    def of(cls, comm: Communicator, sizes: np.ndarray, redshift: float) -> "Abundance":
        """Count the halos of all ranks, from the `sizes` of this rank's."""
        mine = np.column_stack(np.unique(sizes[sizes > 0], return_counts=True))
        rows = np.concatenate(comm.allgather(mine))
        distinct, where = np.unique(rows[:, 0], return_inverse=True)
        counts = np.bincount(where, rows[:, 1], len(distinct)).astype(np.int64)
        return cls(distinct[::-1].copy(), counts[::-1].copy(), redshift)

    @property
    def total(self) -> int:
        """The number of halos."""
        return int(self.counts.sum())

    def rank_of(self, sizes: np.ndarray, lots: np.ndarray) -> np.ndarray:
        """How many halos are heavier. Among equals a halo's lot, from 0 to 1, decides."""
        row = np.searchsorted(-self.sizes, -sizes).clip(max=len(self.sizes) - 1)
        return self.counts.cumsum()[row] - (1 - lots) * self.counts[row]

    def size_at(self, ranks: np.ndarray) -> np.ndarray:
        """The mass at these ranks. The halos with n particles are spread over n ± 1/2."""
        ends = self.counts.cumsum()
        row = np.searchsorted(ends, ranks, "right").clip(max=len(ends) - 1)
        return self.sizes[row] - 0.5 + (ends[row] - ranks) / self.counts[row]


def sizes_at(
    redshifts: np.ndarray,
    sizes: np.ndarray,
    ids: np.ndarray,
    own: Abundance,
    neighbours: list[Abundance],
) -> np.ndarray:
    """The masses in whole particles at `redshifts`, of halos that had `sizes` when they were found.

    `ids` tell the halos apart. `own` is the abundance at their step, and `neighbours` are those at
    the steps beside it. ln M is linear in z, which is how halos grow in the mean.
    """
    if not own.total:
        return sizes
    ranks = own.rank_of(sizes, lots=(scrambled(ids) >> 11) * 2.0**-53)
    grown = own.size_at(ranks)
    for other in neighbours:
        if other.total:
            share = np.maximum((redshifts - own.redshift) / (other.redshift - own.redshift), 0)
            shared = np.minimum(ranks, other.total)  # halos beyond its lightest grow as that does
            grown *= (other.size_at(shared) / own.size_at(shared)) ** share
    return np.where(sizes > 0, np.maximum(np.rint(grown), 1), 0).astype(np.int64)
