"""The particles at one moment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .backend import Array, Cloud
from .cosmology.background import Background, Growth
from .errors import InputError
from .force.sheet import sheet_copies
from .parallel.lattice import Lattice
from .parallel.team import Team

GATHER_LIMIT = 1 << 30  # bytes


@dataclass(eq=False)
class State:
    """All particles at one time, spread over the ranks.

    Each `local_...` method gives a new NumPy array of this rank's particles only, indexed
    [i, j, k] by lattice site, where i counts from the start of `local_planes`. On one rank that is
    every particle. `gather` joins the pieces. Attributes not named in the manual are internal.
    """

    lattice: Lattice
    background: Background
    a: float
    psi: Array  # x − q in Mpc/h, never wrapped
    pi: Array  # dΨ/dD

    @property
    def team(self) -> Team:
        return self.lattice.team

    @property
    def growth(self) -> Growth:
        return self.background.growth(self.a)

    @property
    def redshift(self) -> float:
        return self.growth.redshift

    @property
    def growth_factor(self) -> float:
        """D, which is 1 today."""
        return self.growth.D

    @property
    def box_size(self) -> float:
        """In Mpc/h."""
        return self.lattice.box_size

    @property
    def count(self) -> int:
        """The number of particles on all ranks."""
        return self.lattice.side**3

    @property
    def rank(self) -> int:
        return self.team.comm.rank

    @property
    def local_planes(self) -> slice:
        """This rank's lattice planes."""
        return self.lattice.slabs.local

    def local_displacements(self, planes: slice = slice(None)) -> np.ndarray:
        """Ψ = x − q in Mpc/h, not wrapped: (planes, N, N, 3)."""
        return to_sites(self.team, self.psi[:, planes])

    def local_positions(self, planes: slice = slice(None)) -> np.ndarray:
        """Comoving positions in [0, box_size) Mpc/h, as float64: (planes, N, N, 3)."""
        return wrap(self.lattice.sites(planes) + self.local_displacements(planes), self.box_size)

    def local_velocities(self, planes: slice = slice(None)) -> np.ndarray:
        """Peculiar velocities in km/s: (planes, N, N, 3)."""
        return to_sites(self.team, self.pi[:, planes]) * self.growth.velocity_unit

    def local_ids(self, planes: slice = slice(None)) -> np.ndarray:
        """1 + (i·N + j)·N + k, as uint64: (planes, N, N)."""
        side = self.lattice.side
        x = np.arange(side, dtype=np.uint64)[self.local_planes][planes, None, None]
        return x * side**2 + np.arange(1, side**2 + 1, dtype=np.uint64).reshape(side, side)

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Join every rank's array along the first axis. All ranks must call, and all get it."""
        comm = self.team.comm
        if comm.size > 1 and comm.sum(local.nbytes) > GATHER_LIMIT:
            raise InputError("gather is for arrays of up to 1 GiB. Select a part on each rank.")
        return np.concatenate(comm.allgather(local))

    def copy(
        self, displacements: np.ndarray | None = None, velocities: np.ndarray | None = None
    ) -> State:
        """A copy that later steps leave alone, with other local arrays if any are given."""
        psi = self.psi.copy() if displacements is None else self._field(displacements)
        if velocities is None:
            return replace(self, psi=psi, pi=self.pi.copy())
        if self.a == 0:
            raise InputError("velocities vanish at a = 0, so they cannot be set there.")
        return replace(self, psi=psi, pi=self._field(velocities / self.growth.velocity_unit))

    def clouds(self, resample: int = 1) -> Iterator[Cloud]:
        return sheet_copies(self.lattice, self.psi, resample)

    def _field(self, vectors: np.ndarray) -> Array:
        shape = (*self.lattice.shape[1:], 3)
        if np.shape(vectors) != shape:
            raise InputError(
                f"expected this rank's array of shape {shape}: got {np.shape(vectors)}."
            )
        backend = self.team.backend
        return backend.from_host(np.moveaxis(vectors, -1, 0).copy(), backend.real)


def to_sites(team: Team, field: Array) -> np.ndarray:
    """A vector field (3, ...) of the back end as a new host array (..., 3)."""
    return np.stack(list(team.backend.to_host(field)), axis=-1)


def wrap(positions: np.ndarray, period: float) -> np.ndarray:
    """Bring positions into [0, period), in place. Rounding must not leave one on the far edge."""
    positions -= period * np.floor(positions / period)
    positions[(positions >= period) | (positions < 0)] = 0
    return positions
