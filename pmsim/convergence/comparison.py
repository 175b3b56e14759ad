"""Compare two runs with the same phases. Errors are relative, and not in per cent."""

from typing import NamedTuple

import numpy as np

from .measures import Output

SPECTRA = ("P", "P0", "P2")


class Twins(NamedTuple):
    """The halos that two runs share."""

    ours: np.ndarray  # their rows in our catalogue
    theirs: np.ndarray  # and in the reference's
    members: np.ndarray  # in our particles: the geometric mean, which favours neither's scatter


def spectrum_errors(ours: Output, theirs: Output, name: str) -> np.ndarray:
    """The error of P, P0 or P2 in each k bin. P2 crosses zero, so its error is relative to P0."""
    scale = theirs["P0" if name == "P2" else name]
    return (ours[name] - theirs[name]) / scale


def twins(ours: Output, theirs: Output, box_size: float, spacing: float, finer: int = 1) -> Twins:
    """Match halos that lie within half our `spacing` and a factor of 2 in mass of each other.

    Lengths are in Mpc/h. The reference has `finer` particles for each of ours.
    """
    from scipy.spatial import KDTree

    if not len(ours["members"]):
        nothing = np.zeros(0, int)
        return Twins(nothing, nothing, nothing)
    tree = KDTree(_in_box(ours["centre"], box_size), boxsize=box_size)
    distance, nearest = tree.query(_in_box(theirs["centre"], box_size))
    our_members = ours["members"][nearest]
    their_members = theirs["members"] / finer
    is_alike = abs(np.log(our_members / their_members)) < np.log(2)
    rows = np.flatnonzero((distance < spacing / 2) & is_alike)
    return Twins(nearest[rows], rows, np.sqrt(our_members * their_members)[rows])


def twin_ratios(
    ours: Output, theirs: Output, matched: Twins, name: str, members: tuple[float, float]
) -> np.ndarray:
    """Our values of a column over the reference's, for the twins within a range of `members`."""
    least, most = members
    our_values = ours[name][matched.ours]
    their_values = theirs[name][matched.theirs]
    is_chosen = (least <= matched.members) & (matched.members < most) & (their_values > 0)
    return our_values[is_chosen] / their_values[is_chosen]


def _in_box(positions: np.ndarray, box_size: float) -> np.ndarray:
    return positions % box_size % box_size  # the first can round up to the box's size
