"""Gravity: the acceleration A = −∇φ with ∇²φ = δ, so that A = Ψ in linear theory."""

from .base import Force
from .nufft import NUFFT
from .p3m import P3M, TreePM
from .pm import PM

__all__ = ["FORCES", "Force"]

FORCES: dict[str, type[Force]] = {force.name: force for force in (PM, P3M, TreePM, NUFFT)}
