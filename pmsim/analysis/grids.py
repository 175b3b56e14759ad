"""The density and the velocity on a grid, and the density's pullback."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arguments import UserArray, axis_number, instance, whole
from ..assignment.exchange import UNSHIFTED, count_particles, gather_gradient, ghosts_for
from ..backend import Window
from ..parallel.mesh import Mesh
from ..parallel.resources import require_room
from ..particles.matter import Matter, require_matter
from ..particles.state import State, to_sites
from .density import LARGEST_MESH, window_for


class Grid(NamedTuple):
    """Cell [i, j, k] is centred on (i, j, k)·box_size/size."""

    density: np.ndarray  # 1 + δ: (size, size, size)
    velocity: np.ndarray | None  # mass-weighted, km/s, and 0 in empty cells: (size, size, size, 3)


def grid(
    matter: Matter, size: int, *, assignment: str = "cic", axis: int | str | None = None
) -> Grid:
    """The density and the velocity on size³ cells, whole on every rank.

    With an `axis`, both are in redshift space along it. The window is not divided out.
    """
    require_matter("matter", matter)
    team, window = matter.team, window_for(assignment)
    size = _grid_size(matter, size, window)
    density, velocity = local_grid(
        matter, size, window, None if axis is None else axis_number(axis)
    )
    join = team.comm.concatenate
    return Grid(join(density), None if velocity is None else join(velocity))


def grid_vjp(
    state: State,
    size: int,
    *,
    assignment: str = "cic",
    axis: int | str | None = None,
    local: bool = False,
) -> tuple[np.ndarray, Callable[[np.ndarray], dict[str, Any]]]:
    """The density of `grid`, and its pullback.

    That takes ∂L/∂density to the keyword arguments of a run's pullback. Both arrays are whole on
    every rank, or if `local`, each rank's share of the planes in x.
    """
    instance("state", state, State, "a State, such as pmsim.vjp gives")
    team, backend, window = state.team, state.team.backend, window_for(assignment)
    size = _grid_size(state, size, window, is_whole=not local)
    sight = None if axis is None else axis_number(axis)
    density = local_grid(state, size, window, sight, velocity=False).density
    density = density if local else team.comm.concatenate(density)
    shape, part = density.shape, ... if local else team.slabs(size).local
    # The state may take further steps before the pullback is called.
    state = state.copy() if sight is not None else replace(state, psi=state.psi.copy())

    def pull_back(cotangent: np.ndarray) -> dict[str, Any]:
        mesh, moved = Mesh(team, size, ghosts_for(window)), state.lattice.zeros()
        with team.comm.together():
            mine = UserArray("∂L/∂density", cotangent, shape).take(part, masked_as=0)
        mesh.cells[...] = backend.from_host(mine, backend.real)
        mesh.fill_ghosts()
        factor, done = size**4 / (state.count * state.box_size), 0
        for particles in state.particle_sets(1, sight):
            out = [component.reshape(-1)[done : done + particles.count] for component in moved]
            gather_gradient(mesh, particles, window, UNSHIFTED, factor, out)
            done += particles.count
        found: dict[str, Any] = {"displacements": to_sites(team, moved)}
        if sight is not None:  # s = x + v/(aH)
            found["velocities"] = found["displacements"] * (np.arange(3) == sight)
            found["velocities"] /= state.hubble_flow
            along = backend.dot(moved[sight], state.pi[sight]) * state.growth.velocity_unit
            found["hubble_flow"] = -float(team.comm.sum(along)) / state.hubble_flow**2
        return found

    return density, pull_back


def _grid_size(matter: Matter, size: Any, window: Window, is_whole: bool = True) -> int:
    team, size = matter.team, whole("size", size, max(window.width, 2), LARGEST_MESH)
    copies = 4 + 4 * team.comm.size * is_whole
    require_room(team.on_host(), copies * size**3 * team.backend.real.itemsize)
    return size


def local_grid(
    matter: Matter,
    size: int,
    window: Window,
    line_of_sight: int | None = None,
    velocity: bool = True,
) -> Grid:
    """This rank's planes of the grids, on the host."""
    team, backend = matter.team, matter.team.backend
    mesh, means = Mesh(team, size, ghosts_for(window)), None
    count_particles(mesh, matter.particle_sets(1, line_of_sight), window, UNSHIFTED)
    density = np.array(backend.to_host(mesh.cells))
    if velocity and matter.has_velocities:
        means = np.zeros((*density.shape, 3), density.dtype)
        for axis in range(3):
            count_particles(mesh, matter.particle_sets(1, line_of_sight, axis), window, UNSHIFTED)
            np.divide(backend.to_host(mesh.cells), density, means[..., axis], where=density != 0)
    density *= size**3 / matter.total_weight
    density += matter.smooth_share
    del mesh
    team.release()
    return Grid(density, means)
