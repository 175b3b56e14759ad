"""Which rung each particle is on: from the density around it, at the start of a step."""

from collections.abc import Sequence

import numpy as np

from ..assignment.exchange import UNSHIFTED, count_particles, gather, ghosts_for
from ..assignment.windows import spline_window
from ..backend import Array
from ..parallel.lattice import Lattice
from ..parallel.mesh import Mesh
from ..stepping.schedule import Step


def squared_phase(step: Step) -> float:
    """(ωΔt)² of an orbit in matter of the mean density, where ω² = 4πGρ/3. It grows as ρ."""
    return 2 * step.half * 2 * step.kick / (1 + step.p) / 3


def thresholds(step: Step, collapsed: float, kicks: Sequence[int], eta: float) -> list[float]:
    """The densities, over the mean, at which particles leave rung 0 and rungs with so many kicks.

    A small halo is far denser than the mesh can tell, so all that has `collapsed` leaves rung 0,
    whose core would dissolve it. On the others, orbits turn by at most `eta` between two kicks.
    """
    return [collapsed, *(max((eta * n) ** 2 / squared_phase(step), collapsed) for n in kicks)]


def depths(lattice: Lattice, psi: Array, mesh_size: int, limits: Sequence[float]) -> Array:
    """Each particle's rung, flat and uint8: how many `limits` the density around it exceeds."""
    team = lattice.team
    window = spline_window("cic")
    particles = lattice.particles(psi)
    mesh_size = min(mesh_size, 2 * lattice.side)
    # With the force's ghosts, it fits the memory that the force's mesh has left.
    mesh = Mesh(team, mesh_size, ghosts_for(spline_window("tsc"), 2))
    count_particles(mesh, [particles], window, UNSHIFTED)
    mesh.fill_ghosts()
    with team.timed("rungs"):
        density = team.backend.borrow((particles.count,), team.backend.real)
        density.fill(0)
        gather(
            mesh,
            particles,
            window,
            shift=UNSHIFTED,
            reach=0,
            factor=(mesh_size / lattice.side) ** 3,
            out=[density],
        )
        found = team.backend.xp.zeros(particles.count, np.uint8)
        for limit in limits:
            found += (density > limit).view(np.uint8)
    return found
