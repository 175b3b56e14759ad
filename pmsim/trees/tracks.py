"""The table of tracks, of which each rank holds some rows. Masses are in Msun/h."""

from enum import IntEnum

import numpy as np

from ..backend.operands import TRACERS

LEVELS = 4  # in each doubling of the peak mass, at which a track notes the time
ID_BITS = 40  # of a particle's ID within that of a track


class Fate(IntEnum):
    """What became of a track in a step. One that has ended is in no later step's table."""

    ALIVE = 0
    MERGED = 1  # into the central of its host
    LOST = 2  # no halo has held its tracers for too long
    REJOINED = 3  # it had split from a halo, and has fallen into one again


OF_ITS_HALO = [  # as measured when the track was last the central of a halo
    ("tracers", "i8", (TRACERS,)),  # IDs, the most bound first, and −1 if there are no more
    ("position", "f4", (3,)),  # Mpc/h: that of the first tracer, while it has no halo of its own
    ("velocity", "f4", (3,)),  # km/s, likewise
    ("spin", "f4", (3,)),  # Mpc/h km/s
    ("dispersion", "f4"),  # km/s
    ("members", "i4"),
    ("m_own", "f4"),  # the corrected mass
    ("m200c", "f4"),
    ("v_own", "f4"),  # the greatest circular velocity, in km/s
]
TRACK = np.dtype(
    [
        ("id", "i8"),
        ("host", "i8"),  # the `first_id` of the halo that holds it, or −1
        ("central", "i8"),  # the ID of that halo's central track, or else its own
        *OF_ITS_HALO,
        ("mass", "f4"),  # `m_own`, or what is modelled to be left of that
        ("m_peak", "f4"),
        ("v_peak", "f4"),
        ("peak_members", "i4"),
        ("reached", "f4", (LEVELS + 1,)),  # the scale factors at the last levels of `m_peak`
        ("a_own", "f4"),  # the scale factor until which it was last the central of a halo
        ("sunk", "f4"),  # the share of its merging time that has passed
        ("split_members", "i4"),  # with which it split from a halo, while it has not doubled them
        ("missed", "i1"),  # the steps in a row in which no halo held it
        ("was_satellite", "?"),
        ("was_listed", "?"),  # whether a file of subhalos has had it
        ("fate", "i1"),
    ]
)


def track_ids(step: int, first_tracers: np.ndarray) -> np.ndarray:
    """The IDs of the tracks that begin in a step. They do not depend on other halos or on ranks."""
    return step << ID_BITS | first_tracers


def is_central(tracks: np.ndarray) -> np.ndarray:
    """Whether each is the central of a halo, or lies in none."""
    return tracks["central"] == tracks["id"]


def has_own_halo(tracks: np.ndarray) -> np.ndarray:
    return is_central(tracks) & (tracks["host"] >= 0)


def joined(*tables: np.ndarray) -> np.ndarray:
    """The rows of several tables. NumPy copies them far faster as bytes than field by field.

    For the same reason, rows are chosen with `take` and `compress`, and not with brackets.
    """
    return np.concatenate([table.view(np.uint8) for table in tables]).view(tables[0].dtype)
