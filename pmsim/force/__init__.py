"""Gravity: the acceleration A = −∇φ with ∇²φ = δ, so that A = Ψ in linear theory.

Ψ (`psi`) is each particle's displacement from its lattice site, and Π (`pi`) is dΨ/dD, where the
growth factor D serves as the time. A step drifts Ψ by half of ΔD·Π, sets Π to p·Π + kick·A, and
drifts again. Read `base`, `pm` and `particle_mesh` for the paper's force. `p3m` adds the force
between neighbours, by `pairs` or a `tree`, with more kicks from `subcycling`.
"""

from .base import Force
from .nufft import NUFFT
from .p3m import P3M, TreePM
from .pm import PM

__all__ = ["FORCES", "Force"]

FORCES: dict[str, type[Force]] = {force.name: force for force in (PM, P3M, TreePM, NUFFT)}
