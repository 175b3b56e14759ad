"""Reads a survey's HEALPix mask, from FITS or from NumPy's .npy."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import xxhash

from ..diagnostics import Diagnostics
from ..errors import InputError
from ..files.columns import Unclear
from .footprint import Mask
from .mask_checks import fault_of_order, fault_of_values
from .pixel_ranges import AT_A_TIME, PixelRanges
from .source_files import is_fits

LARGEST_NSIDE = 16384
ORDERS = {"ring": "RING", "nested": "NEST", "nest": "NEST"}
FORMATS = "Save it with healpy.write_map or numpy.save."
UNSEEN = -1e30  # HEALPix marks the pixels without a value by a number below this
PIXEL_COLUMNS = ("PIXEL", "PIXELS", "PIX", "HPIX", "IPIX", "HEALPIX", "HPXPIXEL")
FROM_A_MOC = (
    'healpy.write_map("mask.fits", 1.0 * numpy.isin(numpy.arange(12 * 1024**2), '
    "mocpy.MOC.from_fits(path).to_order(10).flatten()), nest=True)"
)
FROM_HEALSPARSE = (
    'healpy.write_map("mask.fits", 1.0 * (healsparse.HealSparseMap.read(path).fracdet_map({nside})'
    ".generate_healpix_map() > 0.5), nest=True)"
)


@dataclass
class _Map:
    """A HEALPix map as a file holds it."""

    nside: int
    order: str
    values: np.ndarray  # a row of FITS may hold many pixels
    pixels: np.ndarray | None = None  # if the file lists only some
    nulls: tuple[float, ...] = ()  # the values that stand for none
    frame: str = "C"

    def pieces(self) -> Iterator[np.ndarray]:
        """The values, a few rows at a time, with 0 for each pixel that has none."""
        if self.values.dtype.kind not in "biuf":
            raise Unclear(f"holds {self.values.dtype}, not numbers. {FORMATS}")
        rows = max(AT_A_TIME // self.values[0].size, 1)
        for start in range(0, len(self.values), rows):
            piece = np.ravel(self.values[start : start + rows]).astype(float)
            has_value = np.isfinite(piece) & (piece > UNSEEN)
            for null in self.nulls:  # a header's number has other digits than a float32
                has_value &= abs(piece - null) > 1e-7 * abs(null)
            yield np.where(has_value, piece, 0)

    def mask(self) -> Mask:
        _require_nside(self.nside, self.order)
        flags = (piece > 0 for piece in self.pieces())
        if self.pixels is None:
            return Mask(self.nside, self.order, PixelRanges.of_flags(flags))
        pixels = self.pixels[np.concatenate(list(flags))]
        if pixels.min(initial=0) < 0 or pixels.max(initial=0) >= 12 * self.nside**2:
            raise Unclear(f"lists pixels that nside = {self.nside} lacks. {FORMATS}")
        return Mask(self.nside, self.order, PixelRanges.of_pixels(pixels))


def read_mask(path: Path, order: str | None, diagnostics: Diagnostics) -> Mask:
    """The pixels with a value above 0. `order` is that of lightcone.footprint_order."""
    try:
        if not path.is_file():
            raise Unclear("does not exist. Check the path.")
        found = _from_fits(path, order) if is_fits(path) else _from_numpy(path, order)
        mask = found.mask()
        if not mask.inside.count:
            raise Unclear("has no pixel above 0. Give the survey's pixels the value 1.")
    except Unclear as problem:
        raise InputError(f"lightcone.footprint ({path}) {problem}") from None
    faults = [_fault_of_frame(found.frame), fault_of_values(found.pieces)]
    if order is None:
        faults.append(fault_of_order(mask))
    diagnostics.faults += [f"lightcone.footprint ({path}) {fault}" for fault in faults if fault]
    diagnostics.notes.append(
        f"footprint: the pixels above 0 in {path}, nside {mask.nside}, in {mask.order} order"
    )
    outline = np.concatenate([[mask.nside], mask.inside.starts, mask.inside.ends])
    diagnostics.digests["lightcone.footprint"] = xxhash.xxh3_64_hexdigest(
        mask.order.encode() + outline.astype("<i8").tobytes()
    )
    return mask


def _fault_of_frame(frame: str) -> str | None:
    if frame[:1] not in ("G", "E") or frame.startswith("EQ"):
        return None
    return (
        f"has COORDSYS = {frame}, but the cone's ra and dec are equatorial. Rotate it with "
        f'healpy.Rotator(coord="{frame[0]}C").rotate_map_pixel(mask). To take its own longitude '
        "and latitude for them, save it without COORDSYS"
    )


def _from_numpy(path: Path, order: str | None) -> _Map:
    """A .npy file states no order, so it has that of pmsim's maps unless the key is set."""
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError, SyntaxError, OverflowError, TokenError):
        raise Unclear(f"is neither a FITS file nor a whole .npy file. {FORMATS}") from None
    if np.squeeze(values).ndim != 1:
        raise Unclear(f"has the shape {values.shape}. Give one value for each pixel.")
    return _Map(_nside_of(values), ORDERS[order or "ring"], np.squeeze(values))


def _from_fits(path: Path, order: str | None) -> _Map:
    try:
        from astropy.io import fits
    except ImportError:
        raise Unclear("is a FITS file, which needs astropy. Install the `fits` extra.") from None
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as parts:
            _refuse_other_formats([part.header for part in parts])
            tables = [part for part in parts if isinstance(part, fits.BinTableHDU)]
            if not (tables and tables[0].columns and len(tables[0].data)):
                raise Unclear(f"holds no table of pixels. {FORMATS}")
            return _from_table(tables[0], _order_of(tables[0].header, order))
    except (OSError, ValueError, TypeError, KeyError, EOFError, fits.VerifyError) as error:
        raise Unclear(f"is a damaged FITS file ({error}). Get a whole copy.") from None


def _refuse_other_formats(headers: list[Any]) -> None:
    for header in reversed(headers):  # healsparse's last part has the finest nside
        if str(header.get("ORDERING")).upper() in ("NUNIQ", "RANGE"):
            raise Unclear(f"is a multi-order coverage map (MOC). Convert it with: {FROM_A_MOC}")
        if header.get("PIXTYPE") == "HEALSPARSE":
            line = FROM_HEALSPARSE.format(nside=min(header["NSIDE"], 4096))
            raise Unclear(f"is a healsparse map. Convert it with: {line}")


def _order_of(header: Any, given: str | None) -> str:
    stated = ORDERS.get(str(header.get("ORDERING", "")).strip().lower())
    if stated is None and "NEST" in header:  # as redMaPPer writes it
        stated = "NEST" if header["NEST"] else "RING"
    if stated and given and stated != ORDERS[given]:
        raise Unclear(f"states the order {stated}. Remove lightcone.footprint_order.")
    if stated:
        return stated
    if given:
        return ORDERS[given]
    raise Unclear('states no ORDERING. Set lightcone.footprint_order to "ring" or "nested".')


def _from_table(table: Any, order: str) -> _Map:
    """A table with a value for every pixel, or one that lists pixels in a column."""
    header = table.header
    names = [name.upper() for name in table.columns.names]
    is_explicit = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
    listing = [name for name in names if name in PIXEL_COLUMNS][:1]
    if is_explicit and not listing:
        listing = names[:1]
    maps = ["FRACGOOD"] if "FRACGOOD" in names else [name for name in names if name not in listing]
    if len(maps) != 1:
        raise Unclear(
            f"holds {len(maps)} maps. Save the mask in a file of its own, with one value for each "
            "pixel, and title any column of the pixels' numbers PIXEL."
        )
    column = table.columns[names.index(maps[0])]
    values = table.data[column.name]
    nulls = [header.get("BAD_DATA"), header.get("BLANK")]
    if isinstance(column.null, int):  # which is as stored, before any scaling
        nulls.append(column.null * (column.bscale or 1) + (column.bzero or 0))
    facts: dict[str, Any] = {
        "nulls": tuple(null for null in nulls if isinstance(null, int | float)),
        "frame": str(header.get("COORDSYS", "C")).strip().upper(),
    }
    if not listing:
        return _Map(_nside_of(values), order, values, **facts)
    if not isinstance(header.get("NSIDE"), int):
        raise Unclear(f"lists pixels, but states no NSIDE. {FORMATS}")
    pixels = np.ravel(table.data[listing[0]]).astype(np.int64)
    if pixels.size != values.size:
        raise Unclear(f"has {values.size} values for {pixels.size} pixels. {FORMATS}")
    return _Map(header["NSIDE"], order, values, pixels, **facts)


def _nside_of(values: np.ndarray) -> int:
    nside = math.isqrt(values.size // 12)
    if values.size != 12 * nside**2 or not nside:
        raise Unclear(f"has {values.size} values, but a HEALPix map has 12·nside². {FORMATS}")
    return nside


def _require_nside(nside: int, order: str) -> None:
    if not 1 <= nside <= LARGEST_NSIDE:
        raise Unclear(f"has nside = {nside}, beyond the limit of {LARGEST_NSIDE}. Degrade it.")
    if order == "NEST" and nside & (nside - 1):
        raise Unclear(f"has nside = {nside}, but a nested map's is a power of 2. Check its order.")
