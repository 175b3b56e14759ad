"""Users' arrays: their shape, unit and mask, and a copy of the part that a rank needs."""

from typing import Any

import numpy as np

from ..errors import InputError
from .units import factor_to, unit_of
from .values import shown


class UserArray:
    """Still the user's memory, so keep only what `take` gives. In `shape`, −1 is any length.

    A `unit` of None takes any as it is. `h` and `a` serve to convert one.
    """

    def __init__(
        self,
        name: str,
        value: Any,
        shape: tuple[int, ...] | None = None,
        unit: str | None = "1",
        h: float | None = None,
        a: float = 1.0,
    ) -> None:
        if isinstance(value, list | tuple) and any(map(has_unit_or_mask, value[:9])):
            raise InputError(
                f"{name} is a list of items with units or masks, which would be lost. Join them "
                "into one array."
            )
        try:
            self.values = np.asarray(getattr(value, "unmasked", value))
        except (ValueError, TypeError):
            self.values = np.array(None)
        if self.values.dtype.kind not in "fiub":
            raise InputError(f"{name} must be an array of real numbers, not {shown(value)}.")
        lengths = zip(shape or (), self.values.shape, strict=False)
        if shape and (len(shape) != self.values.ndim or any(n not in (-1, m) for n, m in lengths)):
            wanted = str(shape).replace("-1", "n")
            raise InputError(f"{name} must have the shape {wanted}, not {self.values.shape}.")
        self.name = name
        self.mask = _mask_of(value)
        self._factor = factor_to(name, value, wanted=unit, h=h, a=a) if unit else 1.0

    def take(self, part: Any = ..., masked_as: float | None = None) -> np.ndarray:
        """A finite copy, in pmsim's unit. Masked values are refused, unless they stand for one."""
        values = np.array(self.values[part], order="C")
        if self.mask is not None and self.mask[part].any():
            if masked_as is None:
                raise InputError(f"{self.name} has masked values, but all are needed. Fill them.")
            values[self.mask[part]] = masked_as
        if self._factor != 1:
            values = values * np.float64(self._factor)
        if not np.isfinite(values).all():
            raise InputError(f"{self.name} holds NaN or infinity. Every value must be finite.")
        return values


def real_array(
    name: str,
    value: Any,
    shape: tuple[int, ...] | None = None,
    unit: str = "1",
    h: float | None = None,
) -> np.ndarray:
    """A copy of a whole array, as float64."""
    return UserArray(name, value, shape, unit, h).take().astype(float)


def has_unit_or_mask(value: Any) -> bool:
    return unit_of(value) is not None or _mask_of(value) is not None


def _mask_of(value: Any) -> np.ndarray | None:
    """The mask of one of NumPy's or astropy's masked arrays, or None if it hides nothing."""
    mask = getattr(value, "mask", None)
    is_mask = isinstance(mask, np.ndarray | np.bool_) and mask.dtype == bool and mask.any()
    return np.broadcast_to(np.asarray(mask), np.shape(value)) if is_mask else None
