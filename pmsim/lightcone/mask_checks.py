"""Refuse masks whose positive pixels are probably not the survey that the user means."""

from collections.abc import Callable, Iterator

import numpy as np

from .footprint import Mask, healpix

FAINT = 0.02  # of the greatest value
MOST_FAINT = 0.05  # the share of such pixels that a soft edge may have
RAGGED = 1.5  # a footprint with so many times its outline in the other order is in that order
SAMPLES = 100_000  # pixels, from which an outline's length is estimated
NAMES = {"RING": "ring", "NEST": "nested"}


def fault_of_values(pieces: Callable[[], Iterator[np.ndarray]]) -> str | None:
    """Words on the ripples and tails that rotating or smoothing leaves outside a mask, if any.

    `pieces` gives the pixels that have a value. One negative value may well mark the outside.
    """
    greatest = max(piece.max(initial=0) for piece in pieces())
    negatives: set[float] = set()
    faint = 0
    inside = 0
    for piece in pieces():
        negatives.update(np.unique(piece[piece < 0])[:3].tolist())
        inside += int((piece > 0).sum())
        faint += int(((piece > 0) & (piece < FAINT * greatest)).sum())
    remedy = "Apply a threshold first, as in mask > 0.5, so that only the survey is above 0"
    if len(negatives) > 2:
        return f"has negative values, like the ripples that spherical harmonics leave. {remedy}"
    if faint > MOST_FAINT * inside:
        return (
            f"has {faint / inside:.0%} of its positive pixels far below its greatest value of "
            f"{greatest:.3g}, and they may lie outside the survey. {remedy}"
        )
    return None


def fault_of_order(mask: Mask) -> str | None:
    """Words on a map that is in shreds in the order that it is taken in, and whole in the other."""
    is_stripes = len(mask.inside.starts) <= 4  # which make sense in either order
    if mask.nside & (mask.nside - 1) or is_stripes:
        return None
    other = "NEST" if mask.order == "RING" else "RING"
    if _outline(mask, mask.order) <= RAGGED * _outline(mask, other):
        return None
    return (
        f"is taken to be in {NAMES[mask.order]} order, but looks as if it were in {NAMES[other]} "
        'order. Set lightcone.footprint_order to "ring" or "nested", and save a FITS file anew if '
        "its ORDERING is wrong"
    )


def _outline(mask: Mask, order: str) -> int:
    """The number of neighbours outside the mask, for an even sample of the pixels inside."""
    inside = mask.inside
    pixels = inside.pixels_at(slice(0, inside.count, inside.count // SAMPLES | 1))
    neighbours = healpix(mask.nside, order).neighbors(pixels).ravel()
    return int((inside.places_of(neighbours[neighbours >= 0]) < 0).sum())
