"""Short-range kicks between those of the mesh: for all particles alike, or on rungs.

Each of a step's n kicks, Π += w·A, lies amid a drift of ΔD/n. Those of the first half are later
multiplied by p, so w = step.kick/(n·(1 + p)/2) makes their sum equal to the one that they replace.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..backend import Array
from ..parallel.lattice import Lattice
from ..stepping.schedule import Step
from .base import coast


class ShortRange(Protocol):
    """A solver for the force between neighbours: a direct sum, or a tree."""

    def kick(
        self, psi: Array, pi: Array, factor: float, sites: Array = None, deeper: Array = None
    ) -> None:
        """Π += factor·A(Ψ).

        With `sites` (int32), Ψ and Π are (3, count), for those of the slab's particles alone. Two
        that are both `deeper` (uint8, 0 or 1) do not attract each other.
        """


class Rung(NamedTuple):
    """The particles that take the same number of short-range kicks, with one softening."""

    kicks: int  # in a step
    force: ShortRange


def _weight(step: Step, kicks: int) -> float:
    """The factor of the acceleration in each of so many kicks in a step."""
    return step.kick / (1 + step.p) / (kicks // 2)


@dataclass(frozen=True)
class EvenSubsteps:
    """Substeps in which all particles take the same even number of kicks."""

    lattice: Lattice
    step: Step
    rung: Rung

    @property
    def remarks(self) -> list[str]:
        return []

    def drift(self, psi: Array, pi: Array, damping: float) -> None:
        """Drift and kick through half of the step, and then multiply Π by `damping`."""
        interval = self.step.half / self.rung.kicks
        for n in range(self.rung.kicks // 2):
            coast(self.lattice, psi, pi, self.step, interval=2 * interval if n else interval)
            self.rung.force.kick(psi, pi, _weight(self.step, self.rung.kicks))
        coast(self.lattice, psi, pi, self.step, interval, damping)

    def kick(self, psi: Array, pi: Array) -> None:
        """Do nothing half-way through the step, where none of an even number of kicks falls."""


class RungSubsteps:
    """Substeps on rungs, where a pair belongs to the shallower rung of its two particles.

    So both feel each kick, which conserves momentum, and the deeper rungs are a system of their
    own. Rung 0 is kicked once, with the mesh. `depths` (uint8, flat) is each particle's rung.
    """

    def __init__(self, lattice: Lattice, step: Step, rungs: Sequence[Rung], depths: Array) -> None:
        self.lattice = lattice
        self.step = step
        self.rungs = rungs
        self.backend = lattice.team.backend
        xp = self.backend.xp
        members = [xp.flatnonzero(depths == n).astype(np.int32) for n in range(1, len(rungs))]
        self._is_deep = (depths > 0).view(np.uint8)
        self._sites = xp.concatenate(members)  # of the particles below rung 0, rung after rung
        self._starts = np.cumsum([0, 0, *map(len, members)]).tolist()  # of each rung in these
        self.counts = lattice.team.comm.sum([len(depths) - len(self._sites), *map(len, members)])

    @property
    def remarks(self) -> list[str]:
        return [f"particles on each rung: {' '.join(map(str, self.counts))}"]

    def drift(self, psi: Array, pi: Array, damping: float) -> None:
        """Drift and kick through half of the step, and then multiply Π by `damping`."""
        if self.counts[1:].any():
            with self.backend.sharing():
                self._deflect(psi, pi)
        coast(self.lattice, psi, pi, self.step, interval=self.step.half, damping=damping)

    def kick(self, psi: Array, pi: Array) -> None:
        """Apply rung 0's kick, which falls half-way through the step."""
        if self.counts[0]:
            deeper = self._is_deep if self.counts[1:].any() else None
            self.rungs[0].force.kick(psi, pi, self.step.kick, deeper=deeper)

    def _deflect(self, psi: Array, pi: Array) -> None:
        """Take the deep particles through half a step, and then back along straight lines.

        So the drift of all particles, which follows, brings them to the right places too.
        """
        deep = self._taken(psi), self._taken(pi)
        self._substeps(*deep, 1, self.rungs[1].kicks // 2)
        self._coast(*deep, slice(None), -self.step.half)
        self._put_back(deep, (psi, pi))

    def _substeps(self, psi: Array, pi: Array, depth: int, count: int) -> None:
        """Take a rung and all below it through `count` of its drift-kick-drift substeps."""
        for _ in range(count):
            self._half_substep(psi, pi, depth)
            if self.counts[depth]:
                self._kick_deep(psi, pi, depth)
            self._half_substep(psi, pi, depth)

    def _half_substep(self, psi: Array, pi: Array, depth: int) -> None:
        """The next rung has twice the kicks, so it takes one substep while this one drifts."""
        own = slice(self._starts[depth], self._starts[depth + 1])
        self._coast(psi, pi, own, self.step.half / self.rungs[depth].kicks)
        if self.counts[depth + 1 :].any():
            self._substeps(psi, pi, depth + 1, 1)

    def _kick_deep(self, psi: Array, pi: Array, depth: int) -> None:
        """Kick by the pairs that belong to one rung below rung 0."""
        first, below = self._starts[depth : depth + 2]
        kicks, force = self.rungs[depth]
        sites = self._sites[first:]
        deeper = None
        if self.counts[depth + 1 :].any():
            deeper = self.backend.xp.zeros(len(sites), np.uint8)
            deeper[below - first :] = 1
        force.kick(
            psi[:, first:],
            pi=pi[:, first:],
            factor=_weight(self.step, kicks),
            sites=sites,
            deeper=deeper,
        )

    def _coast(self, psi: Array, pi: Array, part: slice, interval: float) -> None:
        with self.lattice.team.timed("drift"):
            for axis in range(3):
                self.backend.drift(psi[axis, part], pi[axis, part], interval, 1.0)

    def _taken(self, field: Array) -> Array:
        """The deep particles' part of a vector field, as (3, count)."""
        deep = self.backend.borrow((3, len(self._sites)), field.dtype)
        with self.lattice.team.timed("rungs"):
            for component, out in zip(field, deep, strict=True):
                self.backend.take(component.reshape(-1), self._sites, out)
        return deep

    def _put_back(self, deep: Sequence[Array], fields: Sequence[Array]) -> None:
        with self.lattice.team.timed("rungs"):
            for values, field in zip(deep, fields, strict=True):
                for along, component in zip(values, field, strict=True):
                    self.backend.put(along, self._sites, component.reshape(-1))
