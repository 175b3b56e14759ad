"""Which rung each particle is on: from the density around it, at the start of a step."""

from collections.abc import Sequence

import numpy as np

from ..assignment.exchange import UNSHIFTED, count_particles, gather, ghosts_for
from ..assignment.windows import spline_window
from ..backend import Array
from ..parallel.lattice import Lattice
from ..parallel.mesh import Mesh
from ..stepping.schedule import Step
import os
E=lambda k,d: float(os.environ.get(k,d))

def thresholds(step: Step, kicks: Sequence[int]) -> list[float]:
    """The densities, in units of the mean, above which these numbers of kicks are too few."""
    phase2 = 2 * step.half * 2 * step.kick / (1 + step.p) / 3
    return [max(E("COLL",10), (E("ETA",.11) * n) ** 2 / phase2 if n > 1 else 0) for n in kicks]


def depths(lattice: Lattice, psi: Array, mesh_size: int, limits: Sequence[float]) -> Array:
    """How many of the `limits` the density around each particle exceeds: flat, uint8."""
    team, window, particles = lattice.team, spline_window(os.environ.get("WIN","cic")), lattice.particles(psi)
    mesh = Mesh(team, mesh_size, ghosts_for(spline_window("tsc"), 2))
    count_particles(mesh, [particles], window, UNSHIFTED)
    mesh.fill_ghosts()
    with team.timed("rungs"):
        density = team.backend.borrow((particles.count,), team.backend.real)
        density.fill(0)
        gather(mesh, particles, window, UNSHIFTED, 0, (mesh_size / lattice.side) ** 3, [density])
        found = team.backend.xp.zeros(particles.count, np.uint8)
        for limit in limits:
            found += (density > limit).view(np.uint8)
    return found
