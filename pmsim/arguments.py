"""Checks the arguments of public functions, so that a wrong one raises `InputError`."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from .errors import InputError


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """32.0 counts as 32."""
    if not (_is_number(value) and value == int(value) and least <= value <= most):
        span = f"from {least}" + (f" to {most}" if most < math.inf else "")
        raise InputError(f"{name} must be a whole number {span}, not {_shown(value)}.")
    return int(value)


def number(name: str, value: Any, least: float = -math.inf) -> float:
    if not (_is_number(value) and value >= least):
        span = f" from {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a finite number{span}, not {_shown(value)}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not (isinstance(value, str) and value.lower() in choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {_shown(value)}.")
    return value.lower()


def axis_number(value: Any) -> int:
    """0, 1 or 2, also for "x", "y" or "z"."""
    if isinstance(value, str):
        return "xyz".index(one_of("axis", value, ("x", "y", "z")))
    return whole("axis", value, 0, 2)


def instance(name: str, value: Any, kind: type | tuple[type, ...], wanted: str) -> None:
    """`wanted` says in words what would do."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, not {_shown(value)}.")


def real_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Finite real numbers. In `shape`, −1 stands for any length."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be an array of real numbers, not {_shown(value)}.")
    if shape is not None:
        lengths = zip(shape, array.shape, strict=False)
        if len(shape) != array.ndim or any(n not in (-1, found) for n, found in lengths):
            wanted = str(shape).replace("-1", "n")
            raise InputError(f"{name} must have the shape {wanted}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Every value must be finite.")
    return array


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < math.inf


def _shown(value: Any) -> str:
    is_short = value is None or isinstance(value, str | Real)
    return repr(value)[:60] if is_short else f"a {type(value).__name__}"
