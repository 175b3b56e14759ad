"""A Hilbert curve through a cube, along which the particles are sorted for the pair force.

The curve visits the cube's eight octants in the order of the Gray code, and repeats itself in each,
turned and mirrored. The rules for that are those of Hamilton (2006), Compact Hilbert Indices.
"""

from functools import cache

import numpy as np

LEVELS = 9  # of octants within octants: the curve has 2⁹ cells on each side of the cube
LEVELS_AT_ONCE = 3  # in one look-up of the table
CELLS_AT_ONCE = 8**LEVELS_AT_ONCE

_PLACES = np.array([0, 1, 3, 2, 7, 6, 4, 5])  # on the curve, of the octant with the bits x, y and z
_MIRRORS = np.array([0, 0, 0, 3, 3, 6, 6, 5])  # the corner at which the curve enters each place
_TURNS = np.array([1, 2, 2, 3, 3, 2, 2, 1])  # by how many axes it is turned there


@cache
def curve_table() -> np.ndarray:
    """The steps of a walk down the octants, three levels at a time, as uint16.

    Entry 512·orientation + 64·x + 8·y + z is 512·(the orientation within that cell) + (the cell's
    place on the curve). In orientation 0 the curve ends above its start, so cubes join along z.
    """
    orientation, x, y, z = np.indices((24, 8, 8, 8)).reshape(4, -1)
    turn = orientation // 8 + 1
    mirror = orientation % 8
    place = np.zeros_like(x)
    for bit in (2, 1, 0):
        octant = (x >> bit & 1) << 2 | (y >> bit & 1) << 1 | z >> bit & 1
        within = _PLACES[_rotated(octant ^ mirror, -turn)]
        place = 8 * place + within
        mirror = mirror ^ _rotated(_MIRRORS[within], turn)
        turn = turn + _TURNS[within]
    return (CELLS_AT_ONCE * (8 * ((turn - 1) % 3) + mirror) + place).astype(np.uint16)


def _rotated(bits: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Three bits, rotated to the left."""
    return (bits << by % 3 | bits >> 3 - by % 3) & 7
