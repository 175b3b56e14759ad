"""The halo mass function."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import instance, real_array
from ..errors import InputError
from .catalogue import Halos

BINS_A_DECADE = 5


class MassFunction(NamedTuple):
    mass: np.ndarray  # the geometric middle of each bin, Msun/h
    density: np.ndarray  # dn/dlnM, (h/Mpc)³
    counts: np.ndarray
    edges: np.ndarray  # Msun/h


def mass_function(halos: Halos, *, edges: ArrayLike | None = None) -> MassFunction:
    """Halos for each volume and unit of ln M, between `edges` in Msun/h.

    By default there are five bins a decade, whose edges lie half-way between whole particles.
    """
    instance("halos", halos, Halos, "what find_halos or open_halos gives")
    masses = halos.masses_of_all_ranks()
    edges = _default_edges(halos, masses) if edges is None else real_array("edges", edges, (-1,))
    if not len(edges) or edges[0] <= 0 or (np.diff(edges) <= 0).any():
        raise InputError("edges must be positive masses in rising order.")
    counts = np.diff(np.searchsorted(masses[::-1], edges))
    density = counts / np.diff(np.log(edges)) / halos.box_size**3
    return MassFunction(np.sqrt(edges[1:]) * np.sqrt(edges[:-1]), density, counts, edges)


def _default_edges(halos: Halos, masses: np.ndarray) -> np.ndarray:
    if not len(masses):
        return np.ones(1)
    particle = halos.team.comm.max((halos.mass[:1] / halos.members[:1]).sum())
    decades = np.arange(BINS_A_DECADE * np.log10(masses[0] / masses[-1]) + 2) / BINS_A_DECADE
    members = np.unique(np.rint(masses[-1] / particle * 10**decades)) - 0.5
    return particle * members[: np.searchsorted(members, masses[0] / particle) + 1]
