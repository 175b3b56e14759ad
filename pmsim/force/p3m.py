"""Forces in two parts: the mesh carries exp(−k²s²/2) of them, and neighbours add the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..parallel.lattice import Lattice
from ..parallel.sizes import Memory, Sizes
from ..stepping.schedule import Step
from .base import Force
from .pairs import CORE_PER_PLUMMER, PAIR_RANGE, PairSum
from .particle_mesh import ParticleMesh
from .pm import PM, coarse_mesh
from .rungs import depths, squared_phase, thresholds
from .substeps import EvenSubsteps, Rung, RungSubsteps, ShortRange
from .tree import SPLINE_PER_PLUMMER, TREE_RANGE, TreeWalk

FD4_LOSS = 0.03  # of the force, in (kΔ)⁴. It matters for P³M, whose split is so narrow
SOFTENING_PER_SPACING = 1 / 30  # Tree-PM's default
WIDEST_CORE = 0.7  # of the pair force's range
PAIR_CORE = 2.4  # in spacings, if (ωΔt)² is 1 at the mean density: a pair then turns by 0.19 a kick
RUNG_BYTES = 12  # for each particle: its rung, its site, and a second list of cells
CROWDED = 0.1  # the spacing, in Mpc/h, below which halos hold so many pairs that a tree is faster


@dataclass(frozen=True)
class P3M(Force):
    mesh: int
    assignment: str
    interlace: int
    gradient: str
    split: float  # s, in cells
    softening: float  # Plummer-equivalent, in Mpc/h
    substeps: int  # of the deepest rung
    rungs: int
    collapsed: float  # the density, over the mean, above which particles leave rung 0
    eta: float
    opening_angle: float
    name = "p3m"
    resolves_halos = True

    @classmethod
    def defaults(cls, side: int, box_size: float, mesh: int) -> dict[str, Any]:
        return {"assignment": "tsc", "interlace": 1, "gradient": "fd4", "split": 0.8}

    def defaults_for_steps(self, longest: float) -> dict[str, Any]:
        """A force sharper than the steps can follow throws particles out of halos.

        Close pairs set the limit on a coarse lattice, and the cores of clusters do on one finer
        than 2 Mpc/h.
        """
        length = max(self.spacing, (4 * self.spacing) ** (1 / 3))
        core = min(
            1.25 * length * (longest / self.substeps) ** 0.5, WIDEST_CORE * PAIR_RANGE * self.scale
        )
        return {"softening": float(f"{core / CORE_PER_PLUMMER:.3g}")}

    @property
    def uses_tree(self) -> bool:
        return self.spacing < CROWDED

    @property
    def scale(self) -> float:
        """s, in Mpc/h."""
        return self.split * self.box_size / self.mesh

    @property
    def keys(self) -> list[str]:
        is_read = {
            "opening_angle": self.uses_tree,
            "collapsed": self.rungs > 1,
            "eta": self.rungs > 2,
        }
        return [key for key in super().keys if is_read.get(key, True)]

    @property
    def cost(self) -> float:
        return self.interlace + (self.substeps if self.rungs == 1 else self.rungs)

    def describe(self) -> list[str]:
        words = self._pm.describe() + [f"{self.substeps} substeps"] * (self.substeps > 1)
        if self.rungs > 1:
            words[-1] = f"rungs with {'/'.join(map(str, self._kicks))} kicks"
        how = "by a tree on the CPU" if self.uses_tree else "directly"
        why = f", as particles are under {CROWDED} Mpc/h apart" * (self.spacing < CROWDED)
        return [*words, f"softening {self.softening:.3g} Mpc/h", f"pairs summed {how}{why}"]

    def check(self, table: str, precision: str) -> list[str]:
        if self.substeps % (period := 2 ** (self.rungs - 1)):
            raise InputError(
                f"{table}: with rungs = {self.rungs}, substeps must be a multiple of {period}. Set "
                f"substeps = {self.substeps + -self.substeps % period}, or lower rungs."
            )
        if self.uses_tree:
            reach, per_plummer, cells = TREE_RANGE * self.scale, SPLINE_PER_PLUMMER, 1
        else:
            reach, per_plummer, cells = PAIR_RANGE * self.scale, CORE_PER_PLUMMER, 3
        if cells * reach > self.box_size * (1 + 1e-12):
            raise InputError(
                f"{table}: the short-range force would reach across the box. Lower split or raise "
                "mesh."
            )
        if self.softening > reach / per_plummer:
            raise InputError(
                f"{table}: softening exceeds the short-range force's range. Keep it below "
                f"{reach / per_plummer:.3g}, or raise split."
            )
        return coarse_mesh(table, self.mesh, self.side)

    def memory(self, sizes: Sizes) -> Memory:
        if self.uses_tree:
            return self._pm.memory(sizes) + TreeWalk.memory(sizes, self.mesh, self.split)
        has_rungs = self.rungs > 1
        rungs = sizes.on_device(RUNG_BYTES * sizes.particles) if has_rungs else Memory()
        pairs = PairSum.memory(sizes, self.scale, kinds=2 if has_rungs else 1)
        return self._pm.memory(sizes) + pairs + rungs

    def kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        self._long_range(lattice).kick(psi, pi, step.kick)
        self._short_range(lattice, self.softening).kick(psi, pi, step.kick)

    def advance(
        self, lattice: Lattice, psi: Array, pi: Array, step: Step, midway: Callable[[], None]
    ) -> list[str]:
        if self.substeps == 1:
            return super().advance(lattice, psi, pi, step, midway)
        substeps = self._substeps(lattice, psi, step)
        substeps.drift(psi, pi, step.p)
        midway()
        self._long_range(lattice).kick(psi, pi, step.kick)
        substeps.kick(psi, pi)
        substeps.drift(psi, pi, 1.0)
        return substeps.remarks

    @property
    def _kicks(self) -> list[int]:
        """Of each rung in a step."""
        deep = [self.substeps >> n for n in reversed(range(max(self.rungs - 1, 1)))]
        return [1] * (self.rungs > 1) + deep

    def _softening(self, kicks: int, step: Step) -> float:
        """By Kepler's law, h³ ∝ Δt² gives close pairs as many kicks an orbit on every rung.

        Early steps are long beside the dynamical time, so there even the deepest is softer.
        """
        if self.rungs == 1:
            return self.softening
        core = PAIR_CORE * self.spacing * (squared_phase(step) / self.substeps**2) ** (1 / 3)
        deepest = max(core / CORE_PER_PLUMMER, self.softening)
        widest = max(WIDEST_CORE * PAIR_RANGE * self.scale / CORE_PER_PLUMMER, self.softening)
        return min(deepest * (self.substeps / kicks) ** (2 / 3), widest)

    def _substeps(self, lattice: Lattice, psi: Array, step: Step) -> EvenSubsteps | RungSubsteps:
        rungs = [Rung(n, self._short_range(lattice, self._softening(n, step))) for n in self._kicks]
        if self.rungs == 1:
            return EvenSubsteps(lattice, step, *rungs)
        limits = thresholds(step, self.collapsed, self._kicks[1:-1], self.eta)
        found = depths(lattice, psi, self.mesh, limits)
        with lattice.team.timed("rungs"):
            return RungSubsteps(lattice, step, rungs, found)

    @property
    def _pm(self) -> PM:
        how = self.assignment, self.interlace, True, self.gradient, 0.0
        return PM(self.side, self.box_size, self.mesh, 1, *how)

    def _long_range(self, lattice: Lattice) -> ParticleMesh:
        # The tree is better with it too, but parameter files without rungs must keep their results.
        boost = FD4_LOSS * (self.gradient == "fd4" and (self.rungs > 1 or not self.uses_tree))

        def taper(n: np.ndarray) -> np.ndarray:
            phase = np.pi * n / self.mesh
            return np.exp(-2 * (phase * self.split) ** 2) * (1 + boost * (2 * np.sin(phase)) ** 4)

        return replace(self._pm.solver(lattice), taper=taper)

    def _short_range(self, lattice: Lattice, softening: float) -> ShortRange:
        if self.uses_tree:
            return TreeWalk(lattice, self.mesh, self.split, softening, self.opening_angle)
        return PairSum(lattice, self.scale, softening)


@dataclass(frozen=True)
class TreePM(P3M):
    name = "treepm"

    @classmethod
    def defaults(cls, side: int, box_size: float, mesh: int) -> dict[str, Any]:
        return {"softening": SOFTENING_PER_SPACING * box_size / side}

    @property
    def uses_tree(self) -> bool:
        return True
