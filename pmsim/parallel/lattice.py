"""The Lagrangian lattice, of which each rank keeps one x-slab for the whole run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend import Array, ParticleSet
from ..backend.operands import Placement
from .slabs import Slabs, rows_per_round
from .team import Team


@dataclass(frozen=True)
class Lattice:
    """side³ sites at (i, j, k)·box_size/side. A vector field is (3, planes, side, side)."""

    team: Team
    side: int
    box_size: float  # Mpc/h

    @cached_property
    def slabs(self) -> Slabs:
        return self.team.slabs(self.side)

    @property
    def spacing(self) -> float:
        return self.box_size / self.side

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return 3, self.slabs.count, self.side, self.side

    def zeros(self) -> Array:
        return self.team.backend.xp.zeros(self.shape, self.team.backend.real)

    def batches(self) -> list[slice]:
        """Local planes, a few at a time. Every rank gets as many batches."""
        backend = self.team.backend
        plane_bytes = self.side**2 * backend.real.itemsize
        step = rows_per_round(self.slabs.thickest, plane_bytes, backend.block_bytes)
        return self.slabs.batches(step)

    def sites(self, planes: slice) -> np.ndarray:
        """The positions q of some local planes in Mpc/h, on the host: (planes, side, side, 3)."""
        along = np.arange(self.side) * self.spacing
        x = along[self.slabs.local][planes]
        return np.stack(np.meshgrid(x, along, along, indexing="ij", copy=False), axis=-1)

    def particles(
        self, psi: Array, first: int = 0, phase: Sequence[float] = (0, 0, 0)
    ) -> ParticleSet:
        """Particles at q + phase·spacing + Ψ, where Ψ starts at the local plane `first`."""
        origin = (phase[0], phase[1], phase[2])
        placement = Placement(
            self.side,
            first=self.slabs.start + first,
            spacing=1.0,
            scale=1 / self.spacing,
            origin=origin,
        )
        return ParticleSet([component.reshape(-1) for component in psi], placement, self.side)
