"""Forces in two parts: the mesh carries exp(−k²s²/2) of them, and neighbours add the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..parallel.lattice import Lattice
from ..parallel.sizes import Memory, Sizes
from ..parallel.working_copy import WorkingCopy
from ..stepping.schedule import Step
from .base import Force
from .lattice_growth import order_left
from .pairs import CORE_PER_PLUMMER, PAIR_RANGE, PairSum
from .particle_mesh import ParticleMesh
from .pm import PM, coarse_mesh, require_a_stencil
from .rungs import depths, squared_phase, thresholds
from .shells import Shells
from .substeps import EvenSubsteps, Rung, RungSubsteps, ShortRange
from .tree import SPLINE_PER_PLUMMER, TREE_RANGE, TreeWalk

FD4_LOSS = 0.03  # of the force, in (kΔ)⁴. It matters for P³M, whose split is so narrow
SOFTENING_PER_SPACING = 1 / 30  # Tree-PM's default
WIDEST_CORE = 0.7  # of the pair force's range
PAIR_CORE = 2.4  # in spacings, if (ωΔt)² is 1 at the mean density: a pair then turns by 0.19 a kick
# For each particle: its rung and its site. A GPU also gets room for a second list of cells, which
# on the CPU fits into that of the pairs.
RUNG_BYTES = {"cpu": 6, "gpu": 12}
PAIR_TURN = 0.6  # radians: the most that the closest pairs should orbit between two inner kicks
MOST_INNER = 3  # times shell_kicks, in the long early steps
CROWDED = 0.1  # the spacing, in Mpc/h, below which halos hold so many pairs that a tree is faster


@dataclass(frozen=True)
class P3M(Force):
    """P³M: a smooth force from the mesh, and the rest summed over pairs of neighbours."""

    mesh: int  # cells per side
    assignment: str
    interlace: int
    gradient: str
    split: float  # s, in cells
    softening: float  # Plummer-equivalent, in Mpc/h
    substeps: int  # kicks by the pairs in a step: by the outer shell, or on the deepest rung
    rungs: int  # classes of particles by density, with more kicks for denser ones; 1 for none
    collapsed: float  # the density, over the mean, above which particles leave rung 0
    eta: float  # radians: the most that an orbit turns between two kicks on a middle rung
    opening_angle: float  # of the tree
    shell: float  # the inner shell's radius, in spacings
    shell_kicks: int  # the least that the inner shell takes in a step, or 0 if there is none
    lattice_boost: float  # makes good the slow growth of a lattice's short waves
    poisson: str  # "fft" or "sweep"
    name = "p3m"
    resolves_halos = True

    @classmethod
    def defaults(cls, side: int, box_size: float, mesh: int) -> dict[str, Any]:
        return {"assignment": "tsc", "interlace": 1, "gradient": "fd4", "split": 0.8}

    def defaults_for_steps(self, longest: float) -> dict[str, Any]:
        """Choose the softening, as a force sharper than the steps can follow unbinds halos.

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
        """Whether a tree sums the short-range force, instead of a direct sum over pairs."""
        return self.spacing < CROWDED

    @property
    def has_shells(self) -> bool:
        """Whether the closest pairs take more kicks than the others."""
        return self.shell_kicks > 0 and not self.uses_tree

    @property
    def scale(self) -> float:
        """The Gaussian scale s at which the force is split between mesh and pairs, in Mpc/h."""
        return self.split * self.box_size / self.mesh

    @property
    def keys(self) -> list[str]:
        is_read = {
            "opening_angle": self.uses_tree,
            "collapsed": self.rungs > 1,
            "eta": self.rungs > 2,
            "shell": self.has_shells,
            "shell_kicks": not self.uses_tree,
        }
        return [key for key in super().keys if is_read.get(key, True)]

    @property
    def follows_amplitude(self) -> bool:
        return self.lattice_boost > 0

    @property
    def cost(self) -> float:
        inner = self.shell_kicks / 4 if self.has_shells else 0
        return self.interlace + (self.substeps if self.rungs == 1 else self.rungs) + inner

    def describe(self) -> list[str]:
        words = self._pm.describe()
        if self.substeps > 1:
            words.append(f"{self.substeps} substeps")
        if self.rungs > 1:
            words[-1] = f"rungs with {'/'.join(map(str, self._kicks))} kicks"
        if self.has_shells:
            words.append(f"{self.shell_kicks} or more kicks within {self.shell:g} spacings")
        if self.lattice_boost:
            words.append(f"lattice boost {self.lattice_boost:g}")
        how = "by a tree on the CPU" if self.uses_tree else "directly"
        why = f", as particles are under {CROWDED} Mpc/h apart" if self.spacing < CROWDED else ""
        return [*words, f"softening {self.softening:.3g} Mpc/h", f"pairs summed {how}{why}"]

    def check(self, table: str, precision: str) -> list[str]:
        period = 2 ** (self.rungs - 1)
        if self.substeps % period:
            raise InputError(
                f"{table}: with rungs = {self.rungs}, substeps must be a multiple of {period}. Set "
                f"substeps = {self.substeps + -self.substeps % period}, or lower rungs."
            )
        if self.uses_tree:
            reach = TREE_RANGE * self.scale
            per_plummer = SPLINE_PER_PLUMMER
            cells = 1
        else:
            reach = PAIR_RANGE * self.scale
            per_plummer = CORE_PER_PLUMMER
            cells = 3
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
        if self.poisson == "sweep":
            is_short = self.assignment == "tsc" and 0.7 <= self.split <= 0.9
            require_a_stencil(table, self.gradient, is_short)
        if self.has_shells and self.rungs > 1:
            raise InputError(f"{table}: rungs and shells exclude each other. Set shell_kicks = 0.")
        if self.has_shells and self.shell * self.spacing > reach:
            raise InputError(
                f"{table}: shell exceeds the short-range force's range. Keep it below "
                f"{reach / self.spacing:.3g}, or raise split."
            )
        return coarse_mesh(table, self.mesh, self.side)

    def memory(self, sizes: Sizes) -> Memory:
        if self.uses_tree:
            return self._pm.memory(sizes) + TreeWalk.memory(sizes, self.mesh, self.split)
        if self.has_shells:
            kept, in_use = WorkingCopy.memory(sizes)
            return kept + (in_use | self._pm.memory(sizes))
        has_rungs = self.rungs > 1
        rungs = RUNG_BYTES[sizes.device] * sizes.particles if has_rungs else 0
        pairs = PairSum.memory(sizes, self.scale, kinds=2 if has_rungs else 1)
        if sizes.device == "cpu":  # where the pairs' arrays are cut from the idle mesh
            pairs = replace(pairs, host=max(pairs.host - sizes.mesh(self.mesh), 0))
        return self._pm.memory(sizes) + pairs + sizes.on_device(rungs)

    def kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        self._long_range(lattice, step).kick(psi, pi, step.kick)
        self._short_range(lattice, self.softening).kick(psi, pi, step.kick)

    def advance(
        self, lattice: Lattice, psi: Array, pi: Array, step: Step, midway: Callable[[], None]
    ) -> list[str]:
        """Take one step: in shells of distance, with substeps on rungs, or with a single kick."""
        if self.has_shells:
            return self._advance_in_shells(lattice, psi, pi, step, midway)
        if self.substeps == 1:
            return super().advance(lattice, psi, pi, step, midway)
        substeps = self._substeps(lattice, psi, step)
        substeps.drift(psi, pi, step.p)
        midway()
        self._long_range(lattice, step).kick(psi, pi, step.kick)
        substeps.kick(psi, pi)
        substeps.drift(psi, pi, 1.0)
        return substeps.remarks

    def _advance_in_shells(
        self, lattice: Lattice, psi: Array, pi: Array, step: Step, midway: Callable[[], None]
    ) -> list[str]:
        """Take one step in which the closest pairs get the most kicks."""

        def mesh_kick() -> None:
            midway()
            self._long_range(lattice, step).kick(psi, pi, step.kick)

        shells = Shells(
            lattice,
            reach=PAIR_RANGE * self.scale,
            shell=self.shell * self.spacing,
            core=CORE_PER_PLUMMER * self.softening,
            outer_kicks=self.substeps,
            inner_kicks=self._inner_kicks(step),
        )
        close = shells.advance(psi, pi, step, mesh_kick)
        return [f"{shells.inner_kicks} inner kicks for {close / self.side**3:.0%} of the particles"]

    def _inner_kicks(self, step: Step) -> int:
        """The inner shell's kicks: over `shell_kicks` in a step that is long beside its orbits.

        Within the core, two particles attract each other as a spring does, with ω² =
        2·(35/8)·Gm/h³.
        """
        core = CORE_PER_PLUMMER * self.softening / self.spacing
        over_the_mean = 2 * 35 / 8 / core**3 / (4 / 3 * np.pi)  # that ω², over 4πGρ/3 of the mean
        needed = (over_the_mean * abs(squared_phase(step))) ** 0.5 / PAIR_TURN
        return 2 * math.ceil(np.clip(needed, self.shell_kicks, MOST_INNER * self.shell_kicks) / 2)

    @property
    def _kicks(self) -> list[int]:
        """The number of kicks that each rung takes in a step."""
        deep = [self.substeps >> n for n in reversed(range(max(self.rungs - 1, 1)))]
        return [1, *deep] if self.rungs > 1 else deep

    def _softening(self, kicks: int, step: Step) -> float:
        """The softening of a rung with so many kicks, in Mpc/h.

        By Kepler's law, h³ ∝ Δt² gives close pairs as many kicks an orbit on every rung.

        Early steps are long beside the dynamical time, so there even the deepest is softer.
        """
        if self.rungs == 1:
            return self.softening
        core = PAIR_CORE * self.spacing * (squared_phase(step) / self.substeps**2) ** (1 / 3)
        deepest = max(core / CORE_PER_PLUMMER, self.softening)
        widest = max(WIDEST_CORE * PAIR_RANGE * self.scale / CORE_PER_PLUMMER, self.softening)
        return min(deepest * (self.substeps / kicks) ** (2 / 3), widest)

    def _substeps(self, lattice: Lattice, psi: Array, step: Step) -> EvenSubsteps | RungSubsteps:
        """Share out the particles among the rungs, for this step."""
        rungs = [Rung(n, self._short_range(lattice, self._softening(n, step))) for n in self._kicks]
        if self.rungs == 1:
            return EvenSubsteps(lattice, step, *rungs)
        limits = thresholds(step, self.collapsed, self._kicks[1:-1], self.eta)
        found = depths(lattice, psi, self.mesh, limits)
        with lattice.team.timed("rungs"):
            return RungSubsteps(lattice, step, rungs, found)

    @property
    def _pm(self) -> PM:
        """The plain PM force that lends its mesh and its window to the long-range part."""
        return PM(
            self.side,
            self.box_size,
            mesh=self.mesh,
            resample=1,
            assignment=self.assignment,
            interlace=self.interlace,
            deconvolve=True,
            gradient=self.gradient,
            sharpen=0.0,
            sharpen_halos=0.0,
            poisson=self.poisson,
        )

    def _long_range(self, lattice: Lattice, step: Step) -> ParticleMesh:
        """The solver for the mesh's part: a Gaussian, with two corrections."""
        # The tree is better with it too, but parameter files without rungs must keep their results.
        is_restored = self.rungs > 1 or self.lattice_boost > 0 or not self.uses_tree
        fd4_loss = FD4_LOSS if self.gradient == "fd4" and is_restored else 0.0
        lattice_loss = self.lattice_boost * order_left(self.rms * step.D_middle)

        def taper(n: np.ndarray) -> np.ndarray:
            """Green's function's factor on one axis, at whole wave numbers."""
            half_k = np.pi * n / self.mesh  # in radians a cell
            gaussian = np.exp(-2 * (half_k * self.split) ** 2)
            for_fd4 = 1 + fd4_loss * (2 * np.sin(half_k)) ** 4
            for_the_lattice = 1 + lattice_loss * np.sin(np.pi * n / self.side) ** 2
            return gaussian * for_fd4 * for_the_lattice

        return replace(self._pm.solver(lattice, step), taper=taper)

    def _short_range(self, lattice: Lattice, softening: float) -> ShortRange:
        """The solver for the part of the force that the mesh leaves out."""
        if self.uses_tree:
            return TreeWalk(
                lattice,
                mesh_size=self.mesh,
                split=self.split,
                softening=softening,
                opening_angle=self.opening_angle,
            )
        return PairSum(lattice, self.scale, softening)


@dataclass(frozen=True)
class TreePM(P3M):
    """Tree-PM: the same split of the force as in P³M, with a tree for the short range."""

    name = "treepm"

    @classmethod
    def defaults(cls, side: int, box_size: float, mesh: int) -> dict[str, Any]:
        return {"softening": SOFTENING_PER_SPACING * box_size / side}

    @property
    def uses_tree(self) -> bool:
        return True
