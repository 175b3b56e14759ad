"""Numbers, words and objects as arguments."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from .units import factor_to, unit_of

ROUNDING = 1e-12  # by which a number may miss its limit, as a redshift from 1/a − 1 does


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """32.0 counts as 32."""
    value = _scalar(name, value, "1")
    if not (_is_number(value) and value == int(value) and least <= value <= most):
        span = f"from {least}" + (f" to {most}" if most < math.inf else "")
        raise InputError(f"{name} must be a whole number {span}, not {shown(value)}.")
    return int(value)


def number(
    name: str, value: Any, least: float = -math.inf, unit: str = "1", h: float | None = None
) -> float:
    value = _scalar(name, value, unit, h)
    if not (_is_number(value) and value >= least - ROUNDING):
        span = f" from {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a finite number{span}, not {shown(value)}.")
    return max(float(value), least)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not (isinstance(value, str) and value.lower() in choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {shown(value)}.")
    return value.lower()


def axis_number(value: Any) -> int:
    """0, 1 or 2, also for "x", "y" or "z"."""
    if isinstance(value, str):
        return "xyz".index(one_of("axis", value, ("x", "y", "z")))
    return whole("axis", value, 0, 2)


def instance(name: str, value: Any, kind: type | tuple[type, ...], wanted: str) -> None:
    """Refuse a value that is not of this kind. `wanted` says in words what would do."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, not {shown(value)}.")


def _scalar(name: str, value: Any, unit: str, h: float | None = None) -> Any:
    """An array of one number, as in an .npz file or an HDF5 attribute, counts as that number."""
    if not (hasattr(value, "__array__") and np.size(value) == 1) or np.ma.is_masked(value):
        return value
    found = np.asarray(value).item()
    return found * factor_to(name, value, unit, h) if unit_of(value) is not None else found


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < math.inf


def shown(value: Any) -> str:
    is_short = value is None or isinstance(value, str | Real)
    return repr(value)[:60] if is_short else f"a {type(value).__name__}"
