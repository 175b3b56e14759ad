"""The halos whose clustering is measured: all of them, those above a mass, or the heaviest."""

import math
from typing import NamedTuple

import numpy as np

from ..config.tables import HaloFinder
from ..parallel.route import places_across
from ..parallel.team import warn
from ..particles.hashing import scrambled
from .catalogue import Halos


class Sample(NamedTuple):
    halos: Halos
    min_mass: float  # by friends of friends, in Msun/h


def sample_of(halos: Halos, settings: HaloFinder, particle_mass: float) -> Sample:
    """Choose from each rank's share of the halos. `particle_mass` is in Msun/h."""
    comm = halos.team.comm
    smallest = settings.min_members * particle_mass
    remedy = "Lower halos.min_members, or use more particles"
    if settings.number_density:
        wanted = math.floor(settings.number_density * halos.box_size**3 * (1 + 1e-12))
        if halos.count < wanted:
            warn(
                comm,
                f"halos.number_density asks for {wanted} halos, but at z = {halos.redshift:.3g} "
                f"there are only {halos.count}. {remedy}",
            )
            return Sample(halos, smallest)
        chosen = _heaviest(halos, wanted)
        least = -float(comm.max(-chosen.mass.min(initial=np.inf)))
        return Sample(chosen, least)
    if not settings.min_mass:
        return Sample(halos, smallest)
    if settings.min_mass <= smallest - particle_mass:
        warn(comm, f"halos.min_mass is below the smallest halo's {smallest:.3g} Msun/h. {remedy}")
        return Sample(halos, smallest)
    return Sample(halos.above(settings.min_mass), settings.min_mass)


def _heaviest(halos: Halos, count: int) -> Halos:
    """Equal masses draw lots. In the order of their IDs, they would fill one side of the box."""
    lots = scrambled(halos.columns["first_id"]).view(np.int64)
    places = places_across(halos.team.comm, np.column_stack([-halos.columns["members"], lots]))
    return halos.taken(np.flatnonzero(places < count))
