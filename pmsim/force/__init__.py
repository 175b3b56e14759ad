"""Gravity: the acceleration A = −∇φ with ∇²φ = δ, so that A = Ψ in linear theory."""

from typing import Protocol

from ..backend import Array


class Force(Protocol):
    def kick(self, psi: Array, pi: Array, factor: float) -> None:
        """Π += factor·A(Ψ), in place. Both are vector fields on the lattice, in Mpc/h."""
