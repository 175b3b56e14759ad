"""P³M and Tree-PM, which split gravity into a long-range and a short-range force.

The mesh computes the part exp(−k²s²/2) of the force, and a sum over neighbours adds the rest
(Hockney & Eastwood 1988).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array
from ..domain.sorted_particles import SortedParticles
from ..errors import InputError
from ..mesh.sizes import Memory, Sizes
from ..parallel.lattice import Lattice
from ..stepping.leapfrog import drift
from ..stepping.schedule import Step
from .base import Force
from .lattice_growth import order_left, pattern_left
from .pairs import CORE_PER_PLUMMER, PAIR_CUTOFF, Pairs
from .particle_mesh import ParticleMesh
from .pm import PM, coarse_mesh, require_a_stencil
from .springs import add_springs
from .subcycling import ShortRange, Subcycling
from .tree import SPLINE_PER_PLUMMER, TREE_CUTOFF, TreeWalk

FD4_LOSS = 0.03  # of the force, in (kΔ)⁴. It matters for P³M, whose split is so narrow
SOFTENING_PER_SPACING = 1 / 30  # Tree-PM's default
WIDEST_CORE = 0.7  # of the pair force's cutoff
PAIR_TURN = 0.6  # radians: the most that the closest pairs should orbit between two inner kicks
MOST_INNER = 3  # times shell_kicks, in the long early steps
SOFTENING = 1 / 28.5  # in spacings: that of nbody. A sharper force may take more inner kicks
SHARPEST = 1e-3  # in spacings, with inner kicks: their number grows as the softening^−1.5
TREE_COST = 15  # of one walk, in plain PM steps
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
    substeps: int  # kicks by the short-range force in a step, or by its outer part if it has two
    opening_angle: float  # of the tree
    shell: float  # the inner force's cutoff, in spacings
    shell_kicks: int  # the least that the inner force takes in a step, or 0 if there is none
    lattice_boost: float  # makes good the slow growth of a lattice's short waves
    lattice_pattern: float  # the cubic term of the lattice's force, which is taken out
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
        core = 1.25 * length * (longest / self.substeps) ** 0.5
        return {"softening": min(float(f"{core / CORE_PER_PLUMMER:.3g}"), self.widest_softening)}

    @property
    def widest_softening(self) -> float:
        """The most that a default softening can be, in Mpc/h, as its core must fit the range."""
        return float(f"{WIDEST_CORE * PAIR_CUTOFF * self.scale / CORE_PER_PLUMMER:.3g}")

    @property
    def uses_tree(self) -> bool:
        """Whether a tree sums the short-range force, instead of a direct sum over pairs."""
        return self.spacing < CROWDED

    @property
    def has_inner_kicks(self) -> bool:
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
            "shell": self.has_inner_kicks,
            "shell_kicks": not self.uses_tree,
        }
        return [key for key in super().keys if is_read.get(key, True)]

    @property
    def follows_amplitude(self) -> bool:
        return self.lattice_boost > 0 or self.lattice_pattern > 0

    @property
    def cost(self) -> float:
        inner = self.shell_kicks * self._sharpness / 4 if self.has_inner_kicks else 0
        return self.interlace + self.substeps * (TREE_COST if self.uses_tree else 1) + inner

    def describe(self) -> list[str]:
        words = self._pm.describe()
        if self.substeps > 1:
            words.append(f"{self.substeps} substeps")
        if self.has_inner_kicks:
            words.append(f"{self.shell_kicks} or more kicks within {self.shell:g} spacings")
        if self.lattice_boost:
            words.append(f"lattice boost {self.lattice_boost:g}")
        if self.lattice_pattern:
            words.append(f"lattice pattern {self.lattice_pattern:g}")
        how = "by a tree on the CPU" if self.uses_tree else "directly"
        why = f", as particles are under {CROWDED} Mpc/h apart" if self.spacing < CROWDED else ""
        return [*words, f"softening {self.softening:.3g} Mpc/h", f"pairs summed {how}{why}"]

    def check(self, table: str, precision: str) -> list[str]:
        if self.uses_tree:
            cutoff = TREE_CUTOFF * self.scale
            per_plummer = SPLINE_PER_PLUMMER
            cells = 1
        else:
            cutoff = PAIR_CUTOFF * self.scale
            per_plummer = CORE_PER_PLUMMER
            cells = 3
        if cells * cutoff > self.box_size * (1 + 1e-12):
            raise InputError(
                f"{table}: the short-range force would extend across the box. Lower split or raise "
                "mesh."
            )
        if self.softening > cutoff / per_plummer:
            raise InputError(
                f"{table}: softening exceeds the short-range force's cutoff. Keep it below "
                f"{cutoff / per_plummer:.3g}, or raise split."
            )
        if self.poisson == "sweep":
            is_short = self.assignment == "tsc" and 0.7 <= self.split <= 0.9
            require_a_stencil(table, self.gradient, is_short)
        if self.has_inner_kicks and self.softening < SHARPEST * self.spacing:
            raise InputError(
                f"{table}: so small a softening would need thousands of kicks in each step. Keep "
                f"it above {SHARPEST * self.spacing:.3g}, which is a thousandth of the spacing."
            )
        if self._inner_cutoff > cutoff:
            raise InputError(
                f"{table}: shell exceeds the short-range force's cutoff. Keep it below "
                f"{cutoff / self.spacing:.3g}, or raise split."
            )
        return coarse_mesh(table, self.mesh, self.side)

    def memory(self, sizes: Sizes) -> Memory:
        if self.uses_tree:
            return self._pm.memory(sizes) + TreeWalk.memory(sizes, self.mesh, self.split)
        kept, in_use = SortedParticles.memory(
            sizes, has_lists=self._inner_cutoff > self._core_radius
        )
        return kept + (in_use | self._pm.memory(sizes))

    def kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        self._mesh_kick(lattice, psi, pi, step)
        particles = self._short_range(lattice, psi, pi, inner_cutoff=0.0)
        with particles.in_use():
            particles.kick(step.kick)

    def advance(
        self, lattice: Lattice, psi: Array, pi: Array, step: Step, midway: Callable[[], None]
    ) -> list[str]:
        """Take one step, in which the mesh kicks once and the closest pairs kick most often."""

        def mesh_kick() -> None:
            midway()
            self._mesh_kick(lattice, psi, pi, step)

        particles = self._short_range(lattice, psi, pi, self._inner_cutoff)
        inner_kicks = self._inner_kicks(step)
        Subcycling(particles, self.substeps, inner_kicks).advance(step, mesh_kick)
        drift(lattice, psi, pi, step, interval=0.0)  # which looks for NaN
        if not (isinstance(particles, Pairs) and particles.has_inner_force):
            return []
        return [
            f"{inner_kicks} inner kicks, {particles.cluster_pairs:.2g} list entries per particle"
        ]

    def _inner_kicks(self, step: Step) -> int:
        """The inner force's kicks: over `shell_kicks` in a step that is long beside its orbits.

        Within the core, two particles attract each other as a spring does, with ω² =
        2·(35/8)·Gm/h³.
        """
        core = self._core_radius / self.spacing
        over_the_mean = 2 * 35 / 8 / core**3 / (4 / 3 * np.pi)  # that ω², over 4πGρ/3 of the mean
        needed = (over_the_mean * abs(squared_phase(step))) ** 0.5 / PAIR_TURN
        most = MOST_INNER * self.shell_kicks * self._sharpness
        return 2 * math.ceil(np.clip(needed, self.shell_kicks, most) / 2)

    @property
    def _core_radius(self) -> float:
        """The radius within which the pair force is softened, in Mpc/h."""
        return CORE_PER_PLUMMER * self.softening

    @property
    def _inner_cutoff(self) -> float:
        """The radius within which pairs take the inner kicks, in Mpc/h, or 0 if none do."""
        return self.shell * self.spacing if self.has_inner_kicks else 0.0

    @property
    def _sharpness(self) -> float:
        """How many times as fast the closest pairs orbit as they do under nbody, and at least 1."""
        return max(round(SOFTENING * self.spacing / self.softening, 2), 1) ** 1.5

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
            lattice_pattern=0.0,
            poisson=self.poisson,
        )

    def _mesh_kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        self._long_range(lattice, step).kick(psi, pi, step.kick)
        springs = self.lattice_pattern * pattern_left(self.rms * step.D_middle)
        add_springs(lattice, psi, step.kick * springs, out=pi)

    def _long_range(self, lattice: Lattice, step: Step) -> ParticleMesh:
        """The solver for the mesh's part: a Gaussian, with two corrections."""
        fd4_loss = FD4_LOSS if self.gradient == "fd4" else 0.0
        lattice_loss = self.lattice_boost * order_left(self.rms * step.D_middle)

        def taper(n: np.ndarray) -> np.ndarray:
            """Green's function's factor on one axis, at whole wave numbers."""
            half_k = np.pi * n / self.mesh  # in radians a cell
            gaussian = np.exp(-2 * (half_k * self.split) ** 2)
            for_fd4 = 1 + fd4_loss * (2 * np.sin(half_k)) ** 4
            for_the_lattice = 1 + lattice_loss * np.sin(np.pi * n / self.side) ** 2
            return gaussian * for_fd4 * for_the_lattice

        return replace(self._pm.solver(lattice, step), taper=taper)

    def _short_range(
        self, lattice: Lattice, psi: Array, pi: Array, inner_cutoff: float
    ) -> ShortRange:
        """The part of the force that the mesh leaves out. The cutoff is in Mpc/h, or 0."""
        if self.uses_tree:
            return TreeWalk(
                lattice,
                psi,
                pi,
                mesh_size=self.mesh,
                split=self.split,
                softening=self.softening,
                opening_angle=self.opening_angle,
            )
        cutoff = PAIR_CUTOFF * self.scale
        return Pairs(
            lattice, psi, pi, cutoff=cutoff, core=self._core_radius, inner_cutoff=inner_cutoff
        )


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


def squared_phase(step: Step) -> float:
    """(ωΔt)² of an orbit in matter of the mean density, where ω² = 4πGρ/3. It grows as ρ."""
    return 2 * step.half * 2 * step.kick / (1 + step.p) / 3
