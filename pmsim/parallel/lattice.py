"""The Lagrangian lattice, of which each rank keeps one x-slab for the whole run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend import Array, ParticleSet
from ..backend.operands import Placement
from .fourier import wave_numbers
from .slabs import Slabs
from .team import Team
from .transpose import Transpose, rows_per_round

Response = Callable[[np.ndarray], np.ndarray]
"""A real filter along one axis: its complex factor for each whole wave number."""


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

    def filtered(self, field: Array, axis: int, response: Response) -> Array:
        """A vector field filtered along one axis, in a work array.

        Along x this is collective and takes the whole slab. Along y and z any planes will do.
        """
        backend = self.team.backend
        side = self.side
        out = backend.borrow(field.shape, backend.real)
        factors = [np.ones(side)] * 3
        factors[axis] = response(wave_numbers(side)[axis]) / side
        filter = backend.filter(factors)

        for source, target in zip(field, out, strict=True):
            if axis == 2:
                shape = (len(source), side, side // 2 + 1)
                modes = backend.borrow(shape, backend.complex)
                backend.to_modes(source, modes, (2,))
                backend.from_modes(modes, target, (2,), filter)
                continue
            # The filter is real, so neighbours in z can travel together as one complex number.
            pairs = source.view(backend.complex)
            results = [(filter, target.view(backend.complex))]
            if axis == 1:
                backend.convolve(pairs, 1, results)
            else:
                Transpose(self.team, (side, side, side // 2)).convolve(pairs, results)
        return out
