"""Tables in NumPy's files, and those that a script hands over."""

import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import UserArray
from ..arguments.arrays import has_unit_or_mask
from ..arguments.units import unit_of
from .columns import LIMIT_MIB, LIMIT_ROWS, WAVE_NUMBER, Abscissa, Columns, Unclear, is_wave_number

SAMPLES = 4000  # of a function


def is_numpy_file(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(6).startswith((b"\x93NUMPY", b"PK\x03\x04"))
    except (OSError, ValueError):
        return False


def read_numpy_table(path: Path, abscissa: Abscissa = WAVE_NUMBER) -> Columns:
    try:
        if not zipfile.is_zipfile(path):
            return table_of(np.load(path, mmap_mode="r"), abscissa)
        with np.load(path) as arrays:
            if sum(member.file_size for member in arrays.zip.infolist()) > LIMIT_MIB << 20:
                raise Unclear(f"is larger than the limit of {LIMIT_MIB} MiB. Thin it out.")
            return table_of(dict(arrays), abscissa)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise Unclear(
            f"is no whole .npy or .npz file of numbers ({error}). Save it anew."
        ) from None


def table_of(given: Any, abscissa: Abscissa = WAVE_NUMBER) -> Columns:
    """A table from k and P side by side or in turn, or from named arrays such as a frame's."""
    names = getattr(getattr(given, "dtype", None), "names", None)
    if names:
        given = {name: given[name] for name in names}
    if hasattr(given, "columns") and hasattr(
        given, "index"
    ):  # a pandas frame, perhaps indexed by k
        index = {given.index.name: given.index} if given.index.name else {}
        given = index | {name: given[name] for name in given.columns}
    if isinstance(given, Mapping):
        named = {str(name).lower(): np.squeeze(values) for name, values in given.items()}
        return _of_named(named, abscissa)
    try:
        rows = [np.squeeze(row) for row in given] if isinstance(given, tuple | list) else given
        return _checked(np.squeeze(rows), [], [], abscissa)
    except ValueError:
        raise Unclear("has columns of different lengths. Give as many P as k.") from None


def without_units(given: Any, h: float) -> tuple[Any, bool]:
    """A script's table without its masked rows, and whether its units were taken to h/Mpc."""
    names = getattr(given, "colnames", None)
    if names:  # astropy's
        given = {name: given[name] for name in names}
    if isinstance(given, np.ndarray) and given.ndim == 2 and has_unit_or_mask(given):
        given = tuple(given if len(given) < given.shape[1] else given.T)
    columns = dict(enumerate(given)) if isinstance(given, tuple | list) else given
    if not (isinstance(columns, Mapping) and any(map(has_unit_or_mask, columns.values()))):
        return given, False
    # Unless k and P both state a unit, one without h may well be meant to have it.
    with_units = sum(unit_of(column) is not None for column in columns.values())
    arrays = {n: _column(n, column, h if with_units > 1 else None) for n, column in columns.items()}
    if len({array.values.shape for array in arrays.values()}) > 1:
        raise Unclear("has columns of different lengths. Give as many P as k.")
    masks = [array.mask for array in arrays.values() if array.mask is not None]
    bare = {n: a.take(~np.any(masks, axis=0) if masks else ...) for n, a in arrays.items()}
    return bare if isinstance(given, Mapping) else tuple(bare.values()), with_units > 0


def _column(name: Any, column: Any, h: float | None) -> UserArray:
    is_k = name == 0 or is_wave_number(str(name).lower())
    return UserArray(
        f"the spectrum's {'k' if is_k else 'P'}",
        value=column,
        shape=None,
        unit="h/Mpc" if is_k else "(Mpc/h)^3",
        h=h,
    )


def sampled(function: Callable[[np.ndarray], Any], low: float, high: float) -> Columns:
    """P(k) over all that sigma8 needs, or else only from `low` to `high`."""
    for ends in ((min(1e-5, low), max(100, high)), (min(1e-3, low), max(5, high)), (low, high)):
        k = np.geomspace(*ends, SAMPLES)
        try:
            with np.errstate(all="ignore"):
                power = np.broadcast_to(
                    np.squeeze(_column("P", function(k.copy()), None).take()), k.shape
                )
        except Exception as error:  # such as an interpolator's, beyond its range
            cause = f"{type(error).__name__}: {error}"
        else:
            if (np.isfinite(power) & (power > 0)).all():
                return _checked(np.stack([k, power], axis=1), [], [], WAVE_NUMBER)
            cause = "not all values are positive and finite"
    raise Unclear(f"must give P for an array of k from {low:.3g} to {high:.3g} h/Mpc ({cause}).")


def _of_named(arrays: dict[str, np.ndarray], abscissa: Abscissa) -> Columns:
    notes = [f"{name} = {value}" for name, value in arrays.items() if not value.ndim]
    lines = {name: value for name, value in arrays.items() if value.ndim}
    if len(lines) == 1:
        return _checked(next(iter(lines.values())), [], notes, abscissa)
    lines = {name: value for name, value in lines.items() if value.dtype.kind in "fiu"}
    shapes = {name: value.shape for name, value in lines.items()}
    if len(set(shapes.values())) != 1 or len(next(iter(shapes.values()))) != 1:
        raise Unclear(
            f"has arrays of the shapes {shapes}. Give one {abscissa.name} and one "
            f"{abscissa.value} of the same length."
        )
    return _checked(np.stack(list(lines.values()), axis=1), list(lines), notes, abscissa)


def _checked(
    values: np.ndarray, titles: list[str], notes: list[str], abscissa: Abscissa
) -> Columns:
    if values.ndim == 2 and len(values) < values.shape[1] and not titles:
        values = values.T
    if values.ndim != 2 or values.dtype.kind not in "fiu" or len(values) < abscissa.least_rows:
        raise Unclear(
            f"must hold real numbers: {abscissa.name} and {abscissa.value}, for at least "
            f"{abscissa.least_rows} {abscissa.name}."
        )
    if len(values) > LIMIT_ROWS or values.nbytes > LIMIT_MIB << 20:
        raise Unclear(f"has more than {LIMIT_ROWS} rows or {LIMIT_MIB} MiB. Thin it out.")
    return Columns(np.array(values, float), range(1, len(values) + 1), titles, notes)
