"""Converts the units of astropy, unyt and pynbody. Each array's own library does the work."""

from contextlib import suppress
from typing import Any, NamedTuple

from ..errors import InputError


class _Unit(NamedTuple):
    """One of pmsim's units, all of which are comoving."""

    without_h: str  # as astropy and unyt spell it
    power_of_h: int
    yt: str
    pynbody: str


UNITS = {
    "1": _Unit("", 0, "1", "1"),
    "km/s": _Unit("km/s", 0, "km/s", "km s**-1"),
    "Mpc/h": _Unit("Mpc", -1, "Mpccm/h", "Mpc a h**-1"),
    "h/Mpc": _Unit("1/Mpc", 1, "h/Mpccm", "Mpc**-1 a**-1 h"),
    "(Mpc/h)^3": _Unit("Mpc**3", -3, "(Mpccm/h)**3", "Mpc**3 a**3 h**-3"),
    "Msun/h": _Unit("Msun", -1, "Msun/h", "Msol h**-1"),
}


def unit_of(value: Any) -> Any:
    """A value's unit, or None for a bare number or array."""
    unit = getattr(value, "unit", None)
    unit = getattr(value, "units", None) if unit is None else unit
    return None if unit is None or str(unit) in ("", "dimensionless", "NoUnit()") else unit


def factor_to(name: str, value: Any, wanted: str, h: float | None = None, a: float = 1.0) -> float:
    """What takes the value's numbers to the wanted unit. `h` is None where it is unclear."""
    unit = unit_of(value)
    target = UNITS[wanted]
    if unit is None or (str(unit).replace(" ", "") == wanted and isinstance(unit, str)):
        return 1.0
    # Each library has errors of its own for units that do not fit.
    with suppress(Exception):
        return float(_factor(value, unit, target, h, a))
    cause = f"which pmsim cannot take to {wanted}" if target.without_h else "but it must have none"
    with suppress(Exception):
        _factor(value, unit, target, h=1.0, a=a)
        cause = f"and it is unclear which h should convert that to {wanted}"
    raise InputError(f"{name} has the unit {str(unit)[:60]}, {cause}. Convert it to bare numbers.")


def _factor(value: Any, unit: Any, target: _Unit, h: Any, a: float) -> float:
    """The factor from a value's unit to the `target`. Raises an error if h is needed, but None."""
    if hasattr(unit, "ratio"):  # pynbody, whose arrays may know their snapshot's a and h
        context = {"a": a} | ({"h": h} if h else {}) | value.conversion_context()
        return unit.ratio(target.pynbody, **context)
    if hasattr(unit, "registry"):  # unyt, which knows h and comoving lengths only in yt's arrays
        one = 1.0 * unit
        for spelling in (target.yt, target.yt.replace("cm", "")):
            with suppress(Exception):
                return one.to_value(spelling)
        is_physical = getattr(value, "comoving", True) is False  # swiftsimio's mark
        expansion = value.cosmo_factor.a_factor if is_physical else 1
        return one.to_value(target.without_h) / expansion / h**target.power_of_h
    excess = -target.power_of_h  # astropy
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if str(base) == "littleh":
            unit = unit / base**power
            excess = excess + power
    return unit.to(target.without_h) * (h**excess if excess else 1)
