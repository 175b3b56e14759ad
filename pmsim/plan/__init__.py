"""Everything that can be known or checked before the heavy work, and without MPI."""

from .plan import Plan, make_plan

__all__ = ["Plan", "make_plan"]
