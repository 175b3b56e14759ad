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
    h = halos.cosmology.known.get("h")
    edges = (
        _default_edges(halos) if edges is None else real_array("edges", edges, (-1,), "Msun/h", h)
    )
    if not len(edges) or edges[0] <= 0 or (np.diff(edges) <= 0).any():
        raise InputError("edges must be positive masses in rising order.")
    counts = halos.team.comm.sum(np.diff(np.searchsorted(np.sort(halos.mass[halos.share]), edges)))
    density = counts / np.diff(np.log(edges)) / halos.box_size**3
    return MassFunction(np.sqrt(edges[1:]) * np.sqrt(edges[:-1]), density, counts, edges)


def _default_edges(halos: Halos) -> np.ndarray:
    if not halos.count:
        return np.ones(1)
    masses, particles = halos.mass, halos.mass[:1] / halos.members[:1]
    mine = [masses.max(initial=0), -masses.min(initial=np.inf), particles.sum()]
    most, least, particle = abs(halos.team.comm.max(mine))
    decades = np.arange(BINS_A_DECADE * np.log10(most / least) + 2) / BINS_A_DECADE
    members = np.unique(np.rint(least / particle * 10**decades)) - 0.5
    return particle * members[: np.searchsorted(members, most / particle) + 1]
