"""Gradients through a whole run. The adjoint of each piece stands next to that piece."""

from .run import vjp

__all__ = ["vjp"]
