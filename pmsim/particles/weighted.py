"""A state whose particles carry weights, as in hybrid Lagrangian models of galaxy bias."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..arguments import UserArray
from ..backend import Array, ParticleSet
from ..errors import InputError
from .matter import Matter
from .state import State


@dataclass(eq=False, repr=False)
class WeightedState(State):
    """The weights may sum to zero, so densities stay in units of the particles' own mean."""

    weights: Array = None  # (planes, N, N), by lattice site
    was_given_whole: bool = True

    @classmethod
    def of(cls, state: Matter, weights: Any) -> "WeightedState":
        """Give a state a user's weights: (N, N, N), or each rank's planes of that."""
        if not isinstance(state, State):
            raise InputError(
                "weights go by lattice site, so they need a state. For other points, pass "
                "weights= to their Catalogue."
            )
        team = state.team
        cube = (state.lattice.side,) * 3
        planes = state.lattice.shape[1:]
        with team.comm.together():
            given = UserArray("weights", weights, unit=None)
            if given.values.shape not in (cube, planes):
                part = f", or {planes} for this rank's planes" if team.comm.size > 1 else ""
                raise InputError(
                    f"weights must have the shape {cube}{part}, not {given.values.shape}."
                )
            is_whole = given.values.shape == cube
            mine = given.take(state.local_planes if is_whole else ..., masked_as=0)
        return cls(
            lattice=state.lattice,
            universe=state.universe,
            a=state.a,
            psi=state.psi,
            pi=state.pi,
            heated_mesh=state.heated_mesh,
            weights=team.backend.from_host(mine, team.backend.real),
            was_given_whole=not team.comm.any(not is_whole),
        )

    def particle_sets(
        self, resample: int = 1, line_of_sight: int | None = None, momentum: int | None = None
    ) -> Iterator[ParticleSet]:
        done = 0
        for particles in super().particle_sets(1, line_of_sight, momentum):
            weights = self.weights.reshape(-1)[done : done + particles.count]
            if particles.weights is not None:
                weights = weights * particles.weights
            yield replace(particles, weights=weights)
            done += particles.count
