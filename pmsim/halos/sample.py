"""The halos whose clustering is measured: all of them, those above a mass, or the heaviest."""

import math
from typing import NamedTuple

import numpy as np

from ..config.tables import HaloFinder
from ..parallel.route import places_across
from ..particles.hashing import scrambled
from .catalogue import Halos
from .corrected_mass import corrected

REMEDY = "Lower halos.min_members, or use more particles"


class Sample(NamedTuple):
    halos: Halos
    min_mass: float  # the least corrected mass, in Msun/h
    fault: str = ""  # why the sample that was asked for cannot be had. Then there are no halos


def sample_of(halos: Halos, settings: HaloFinder, particle_mass: float) -> Sample:
    """Choose from each rank's share of the halos. `particle_mass` is in Msun/h."""
    fault = out_of_reach(settings, particle_mass, halos.mass_correction)
    if settings.number_density:
        wanted = math.floor(settings.number_density * halos.box_size**3 * (1 + 1e-12))
        if halos.count >= wanted:
            chosen = _heaviest(halos, wanted)
            least = -halos.team.comm.max(-chosen.mass_corrected.min(initial=np.inf))
            return Sample(chosen, float(least))
        fault = (
            f"halos.number_density asks for {wanted} halos, but at z = {halos.redshift:.3g} there "
            f"are only {halos.count}. {REMEDY}"
        )
    if fault:
        return Sample(halos.taken(np.zeros(0, int)), np.nan, fault)
    if settings.min_mass:
        return Sample(halos.above(settings.min_mass), settings.min_mass)
    return Sample(halos, particle_mass * corrected(settings.min_members, halos.mass_correction))


def out_of_reach(settings: HaloFinder, particle_mass: float, correction: float) -> str:
    """The fault, if halos.min_mass asks for groups that are too small to be kept."""
    lacking, smallest = particle_mass * corrected(settings.min_members - np.r_[1, 0], correction)
    if not settings.min_mass or settings.min_mass > lacking:
        return ""
    return f"halos.min_mass is below the smallest halo's {smallest:.3g} Msun/h. {REMEDY}"


def _heaviest(halos: Halos, count: int) -> Halos:
    """Equal masses draw lots. In the order of their IDs, they would fill one side of the box."""
    lots = scrambled(halos.columns["first_id"]).view(np.int64)
    places = places_across(halos.team.comm, np.column_stack([-halos.columns["members"], lots]))
    return halos.taken(np.flatnonzero(places < count))
