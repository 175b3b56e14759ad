"""Spherical overdensities: masses and radii, the peak circular velocity, and a concentration."""

import numpy as np

from ..config.tables import HaloFinder
from ..cosmology.background import CRITICAL_DENSITY
from ..mesh.sizes import Sizes
from ..particles.matter import Matter, wrap
from .centres import SOFTENING, potential_minima
from .concentration import nfw_concentration, usual_concentration
from .fits import spectrum_for
from .groups import Groups
from .thresholds import radius_of, thresholds

G = 3e4 / (8 * np.pi * 1e10 * CRITICAL_DENSITY)  # (km/s)² Mpc/Msun
SEARCHED = (
    1.5  # times a halo's members: each sphere is sought at least as far as so many would fill
)
MEASURABLE = 300  # particles within r200c, from which v_max tells the concentration
CORE = 600  # times the mean density, which no mesh force reaches in small halos


def sphere_memory(sizes: Sizes, in_halos: float) -> float:
    """The host's bytes for spheres, beside the groups: the members on their way to their owners."""
    return 56 * in_halos * sizes.particles


def measure_spheres(
    matter: Matter, groups: Groups, members: np.ndarray, settings: HaloFinder
) -> dict[str, np.ndarray]:
    """The columns for the halos that this rank owns, and "core": the share of `members` at CORE.

    All kinds of sphere are measured, so that none depends on which others were asked for.
    """
    from ..backend.cpu.spheres import profile_kernel
    from .profiles import sorted_distances

    size = matter.box_size
    particle = matter.particle_mass
    a = 1 / (1 + matter.redshift)
    densities = thresholds(matter.cosmology.background, a)
    softening = SOFTENING / matter.count ** (1 / 3)
    levels = np.array([*densities.values(), CORE / 200 * densities["200m"]]) * size**3 / particle
    centres = potential_minima(groups, softening)
    least = SEARCHED * members
    found = np.zeros((len(members), len(levels) + 2))
    for some, r2, ends in sorted_distances(groups.domain, centres, least, levels.min()):
        profile_kernel()(r2, ends, least[some], levels, softening, found[some])

    *counts, core, peak, peak_radius = found.T
    masses = {name: particle * count for name, count in zip(densities, counts, strict=True)}
    radii = {name: radius_of(masses[name], densities[name]) for name in densities}
    v_max = np.sqrt(G * particle * peak / (a * size))
    is_measured = (masses["200c"] >= MEASURABLE * particle) & (size * peak_radius < radii["200c"])
    measured = nfw_concentration(v_max**2 / (G * masses["200c"] / (a * radii["200c"])))
    linear, _ = spectrum_for(matter, members, settings.min_members)
    fitted = usual_concentration(masses["200c"], linear, matter.cosmology.background, a)
    return {
        "centre": wrap(centres * 2.0**-64 * size, size),
        **{f"m{name}": masses[name] for name in settings.overdensities},
        **{f"r{name}": radii[name] for name in settings.overdensities},
        "v_max": v_max,
        "concentration": np.where(is_measured, measured, fitted),
        "concentration_is_measured": is_measured,
        "core": core / members,
    }
