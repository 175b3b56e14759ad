"""Reads a survey's HEALPix mask, from FITS or from NumPy's .npy."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from ..errors import InputError
from ..files.columns import Unclear
from ..findings import Findings
from .footprint import Mask
from .pixel_ranges import AT_A_TIME, PixelRanges
from .source_files import is_fits

LARGEST_NSIDE = 16384
ORDERS = {"ring": "RING", "nested": "NEST", "nest": "NEST"}
FORMATS = "Save it with healpy.write_map or numpy.save."


def read_mask(path: Path, order: str | None, findings: Findings) -> Mask:
    """The pixels with a value above 0. `order` is that of lightcone.footprint_order."""
    try:
        if not path.is_file():
            raise Unclear("does not exist. Check the path.")
        mask = _from_fits(path, order, findings) if is_fits(path) else _from_numpy(path, order)
        if not mask.inside.count:
            raise Unclear("has no pixel above 0. Give the survey's pixels the value 1.")
    except Unclear as problem:
        raise InputError(f"lightcone.footprint ({path}) {problem}") from None
    findings.notes.append(
        f"footprint: the pixels above 0 in {path}, nside {mask.nside}, in {mask.order} order"
    )
    outline = np.concatenate([[mask.nside], mask.inside.starts, mask.inside.ends])
    findings.digests["lightcone.footprint"] = xxhash.xxh3_64_hexdigest(
        mask.order.encode() + outline.astype("<i8").tobytes()
    )
    return mask


def _from_numpy(path: Path, order: str | None) -> Mask:
    """Read a .npy file.

    It states no order, so it has that of pmsim's maps unless the key is set.
    """
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError, SyntaxError):
        raise Unclear(f"is neither a FITS file nor a whole .npy file. {FORMATS}") from None
    if np.squeeze(values).ndim != 1:
        raise Unclear(f"has the shape {values.shape}. Give one value for each pixel.")
    return _from_values(np.squeeze(values), ORDERS[order or "ring"])


def _from_fits(path: Path, order: str | None, findings: Findings) -> Mask:
    try:
        from astropy.io import fits
    except ImportError:
        raise Unclear("is a FITS file, which needs astropy. Install the `fits` extra.") from None
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as parts:
            tables = [part for part in parts if isinstance(part, fits.BinTableHDU)]
            if not tables:
                raise Unclear(f"holds no table of pixels. {FORMATS}")
            frame = str(tables[0].header.get("COORDSYS", "C")).strip().upper()
            if frame[:1] in ("G", "E") and not frame.startswith("EQ"):
                findings.faults.append(
                    f"lightcone.footprint ({path}) has COORDSYS = {frame}, but the cone's ra and "
                    f'dec are equatorial. Rotate it with healpy.Rotator(coord="{frame[0]}C").'
                    "rotate_map_pixel(mask). To take its own longitude and latitude for them, "
                    "save it without COORDSYS"
                )
            return _from_table(tables[0], _order_of(tables[0].header, order))
    except (OSError, ValueError, TypeError, EOFError, fits.VerifyError) as error:
        raise Unclear(f"is a damaged FITS file ({error}). Get a whole copy.") from None


def _order_of(header: Any, given: str | None) -> str:
    stated = ORDERS.get(str(header.get("ORDERING", "")).strip().lower())
    if stated and given and stated != ORDERS[given]:
        raise Unclear(f"states the order {stated}. Remove lightcone.footprint_order.")
    if stated:
        return stated
    if given:
        return ORDERS[given]
    raise Unclear('states no ORDERING. Set lightcone.footprint_order to "ring" or "nested".')


def _from_table(table: Any, order: str) -> Mask:
    """A table with a value for every pixel, or one that lists pixels in its first column."""
    names = table.columns.names
    is_listed = str(table.header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
    is_listed |= names[0].upper() == "PIXEL"
    maps = names[1:] if is_listed else names
    if len(maps) != 1:
        raise Unclear(f"holds {len(maps)} maps. Save the mask in a file of its own.")
    values = table.data[maps[0]]
    if not is_listed:
        return _from_values(values, order)
    nside = table.header.get("NSIDE")
    if not isinstance(nside, int):
        raise Unclear(f"lists pixels, but states no NSIDE. {FORMATS}")
    _require_nside(nside, order)
    pixels = np.ravel(table.data[names[0]]).astype(np.int64)[_is_inside(np.ravel(values))]
    if pixels.min(initial=0) < 0 or pixels.max(initial=0) >= 12 * nside**2:
        raise Unclear(f"lists pixels that nside = {nside} lacks. {FORMATS}")
    return Mask(nside, order, PixelRanges.of_pixels(pixels))


def _from_values(values: np.ndarray, order: str) -> Mask:
    nside = math.isqrt(values.size // 12)
    if values.size != 12 * nside**2 or not nside:
        raise Unclear(f"has {values.size} values, but a HEALPix map has 12·nside². {FORMATS}")
    _require_nside(nside, order)
    return Mask(nside, order, PixelRanges.of_flags(_flags(values)))


def _flags(values: np.ndarray) -> Iterator[np.ndarray]:
    """Whether each pixel is inside, a few rows at a time. A row of FITS may hold many pixels."""
    rows = max(AT_A_TIME // values[0].size, 1)
    for start in range(0, len(values), rows):
        yield _is_inside(np.ravel(values[start : start + rows]))


def _is_inside(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise Unclear(f"holds {values.dtype}, not numbers. {FORMATS}")
    return np.asarray(values > 0)  # which NaN and HEALPix's UNSEEN are not


def _require_nside(nside: int, order: str) -> None:
    if not 1 <= nside <= LARGEST_NSIDE:
        raise Unclear(f"has nside = {nside}, beyond the limit of {LARGEST_NSIDE}. Degrade it.")
    if order == "NEST" and nside & (nside - 1):
        raise Unclear(f"has nside = {nside}, but a nested map's is a power of 2. Check its order.")
