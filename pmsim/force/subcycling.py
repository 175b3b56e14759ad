"""Multiple time stepping: the short-range force kicks several times for each kick of the mesh.

This is the r-RESPA scheme of Tuckerman, Berne & Martyna (1992). All particles take the kicks of the
outer force. Those with a close neighbour also take the more frequent kicks of the inner force, if
there is one.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..stepping.schedule import Step


class ShortRange(Protocol):
    """A short-range force with the particles that it moves: a direct sum, or a tree."""

    has_inner_force: bool

    def in_use(self) -> AbstractContextManager[None]:
        """The other methods work within this context. At its end, Ψ and Π show what they did."""

    def look_ahead(self, interval: float) -> None:
        """Find the pairs that come close in a drift by interval·Π. They feel the inner force."""

    def drift(self, interval: float, close: bool) -> None:
        """Ψ += interval·Π, either for the particles with a close neighbour or for the others."""

    def damp(self, factor: float) -> None:
        """Multiply Π by a factor."""

    def kick(self, weight: float, is_outer: bool = True) -> None:
        """Π += weight·A, from the outer force or from the inner one."""


class Kick(NamedTuple):
    """One kick by the outer or the inner force."""

    time: float  # as a share of the half-step's drift
    is_outer: bool
    weight: float  # the factor of the acceleration


def kicks_in(step: Step, count: int, is_second_half: bool, is_outer: bool) -> list[Kick]:
    """The kicks in one half of a step, for a force that takes `count` in the whole step.

    A step applies all its Hubble friction at its middle, which a halo would feel as a blow. So each
    half is taken as a leapfrog in the canonical momentum F·Π, with F ∝ D^γ and p = F_start/F_end.
    That has no friction, but a gravity that grows, which is what the weights follow.
    """
    times = [(2 * n + 1) / count for n in range(count // 2)]
    if step.D_start == 0 or step.p <= 0:  # no such F exists, so the kicks share the mesh's evenly
        return [Kick(time, is_outer, step.kick / (1 + step.p) / len(times)) for time in times]
    gamma = -math.log(step.p) / math.log(step.D_end / step.D_start)
    first = step.D_middle if is_second_half else step.D_start
    last = step.D_end if is_second_half else step.D_middle
    at_rest = step.D_end if is_second_half else step.D_start  # where this half's Π is the true one
    kicks = []
    for time in times:
        D = _growth_after(time, first, last, gamma)
        gravity = gamma / D**2 * (D / at_rest) ** (2 * gamma)
        kicks.append(Kick(time, is_outer, gravity * step.half / len(times)))
    return kicks


def _growth_after(share: float, first: float, last: float, gamma: float) -> float:
    """The growth factor D at which ∫ dD/D^γ from `first` has so much of its value at `last`."""
    power = 1 - gamma
    if abs(power) < 1e-6:
        return first * (last / first) ** share
    return ((1 - share) * first**power + share * last**power) ** (1 / power)


@dataclass(frozen=True)
class Subcycling:
    """Takes the particles through one step, with so many kicks by the short-range force."""

    particles: ShortRange
    outer_kicks: int  # in the step: 1, or an even number
    inner_kicks: int  # an even number

    def advance(self, step: Step, mesh_kick: Callable[[], None]) -> None:
        """Take the step. `mesh_kick` adds the long-range force to Π, half-way through it."""
        particles = self.particles
        with particles.in_use():
            self._half_step(step, is_second_half=False)
            particles.damp(step.p)
        mesh_kick()
        with particles.in_use():
            if self.outer_kicks == 1:
                particles.kick(step.kick)
            self._half_step(step, is_second_half=True)

    def _half_step(self, step: Step, is_second_half: bool) -> None:
        """Drift and kick through half a step.

        Particles without a close neighbour drift only when an outer kick needs them.
        """
        particles = self.particles
        kicks = kicks_in(step, self.outer_kicks, is_second_half, is_outer=True)
        if particles.has_inner_force:
            particles.look_ahead(step.half)
            kicks += kicks_in(step, self.inner_kicks, is_second_half, is_outer=False)
        close_time = 0.0  # as shares of the half-step
        lone_time = 0.0
        for kick in sorted(kicks):
            particles.drift((kick.time - close_time) * step.half, close=True)
            close_time = kick.time
            if kick.is_outer:
                particles.drift((kick.time - lone_time) * step.half, close=False)
                lone_time = kick.time
            particles.kick(kick.weight, kick.is_outer)
        particles.drift((1 - close_time) * step.half, close=True)
        particles.drift((1 - lone_time) * step.half, close=False)
