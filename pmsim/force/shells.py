"""The pair force in two shells of distance, each with its own rate of kicks (r-RESPA).

With F(h) the pair force for a core of radius h, the outer shell is F(shell). The inner one is
F(core) − F(shell), which vanishes beyond the shell's radius. Together they give F(core).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..backend import Array, PairLaw
from ..parallel.lattice import Lattice
from ..parallel.working_copy import WorkingCopy
from ..stepping.schedule import Step
from .base import coast
from .pairs import pair_law, strength_of_a_particle


class Kick(NamedTuple):
    """One kick by a shell of the pair force."""

    time: float  # as a share of the half-step's drift
    is_outer: bool
    weight: float  # the factor of the acceleration


def kicks_in(step: Step, count: int, is_second_half: bool, is_outer: bool) -> list[Kick]:
    """The kicks in one half of a step, for a shell that takes `count` in the whole step.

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
class Shells:
    """The pair force of P³M through one step. Lengths are in Mpc/h."""

    lattice: Lattice
    reach: float  # of the whole pair force
    shell: float
    core: float
    outer_kicks: int  # in the step: 1, or an even number
    inner_kicks: int  # an even number

    def advance(self, psi: Array, pi: Array, step: Step, mesh_kick: Callable[[], None]) -> int:
        """Take the step. `mesh_kick` adds to Π. Returns how many particles took inner kicks."""
        size = self.lattice.box_size
        copy = WorkingCopy(self.lattice, psi, reach=self.reach / size, close=self.shell / size)
        with copy.in_use(psi, pi):
            self._half_step(copy, step, is_second_half=False)
            copy.damp(step.p)
        mesh_kick()
        with copy.in_use(psi, pi):
            if self.outer_kicks == 1:
                self._kick(copy, Kick(time=0.0, is_outer=True, weight=step.kick))
            self._half_step(copy, step, is_second_half=True)
        coast(self.lattice, psi, pi, step, interval=0.0)  # which looks for NaN
        return copy.close_on_all_ranks

    def _half_step(self, copy: WorkingCopy, step: Step, is_second_half: bool) -> None:
        """Drift and kick through half a step.

        Particles without a close neighbour drift only when an outer kick needs them.
        """
        kicks = kicks_in(step, self.outer_kicks, is_second_half, is_outer=True)
        if copy.close_on_all_ranks and self.core < self.shell:
            kicks += kicks_in(step, self.inner_kicks, is_second_half, is_outer=False)
        close_time = 0.0  # as shares of the half-step
        lone_time = 0.0
        for kick in sorted(kicks):
            copy.drift((kick.time - close_time) * step.half, close=True)
            close_time = kick.time
            if kick.is_outer:
                copy.drift((kick.time - lone_time) * step.half, close=False)
                lone_time = kick.time
            self._kick(copy, kick)
        copy.drift((1 - close_time) * step.half, close=True)
        copy.drift((1 - lone_time) * step.half, close=False)

    def _kick(self, copy: WorkingCopy, kick: Kick) -> None:
        """Apply one kick, by the outer shell to all particles or by the inner to the close ones."""
        reach = self.reach if kick.is_outer else self.shell
        in_boxes = reach / self.lattice.box_size
        if kick.is_outer:
            law = pair_law(in_boxes, max(self.shell, self.core) / reach)
        else:  # within the shell, the outer force is that of its core: a polynomial
            outer = PairLaw(in_boxes, softening=1.0, long_range=())
            law = PairLaw(in_boxes, softening=self.core / reach, long_range=outer.core)
        factor = kick.weight * strength_of_a_particle(self.lattice, reach)
        copy.kick(law, factor, only_close=not kick.is_outer)
