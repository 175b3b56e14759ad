"""The density and the velocity on a grid, and the density's pullback."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arguments import UserArray, axis_number, instance, whole
from ..backend import ParticleSet, Window
from ..mesh.exchange import UNSHIFTED, count_particles, gather, gather_gradient, ghosts_for
from ..mesh.mesh import Mesh
from ..parallel.resources import require_room
from ..particles.matter import Matter, require_matter
from ..particles.state import State, to_sites
from ..particles.weighted import WeightedState
from .density import LARGEST_MESH, window_for


class Grid(NamedTuple):
    """The density and the velocity on a grid, as `grid` returns them.

    Cell [i, j, k] is centred on (i, j, k)·L/size, where L is the box's size.

    Attributes
    ----------
    density : ndarray, shape (size, size, size)
        The density divided by its mean, which is 1 + δ.
    velocity : ndarray, shape (size, size, size, 3), or None
        The mass-weighted peculiar velocity in km/s, which is 0 in empty cells. It is None for
        points without velocities.

    Examples
    --------
    >>> density, velocity = pmsim.grid(pmsim.Catalogue([[0, 0, 0]], 100), 2)
    >>> print(density[0, 0, 0], velocity)
    8.0 None
    """

    density: np.ndarray
    velocity: np.ndarray | None


def grid(
    matter: Matter,
    size: int,
    *,
    assignment: str = "cic",
    axis: int | str | None = None,
    weights: np.ndarray | None = None,
) -> Grid:
    """Put the density and the velocity on a grid.

    Every rank gets the whole grid. The window of the assignment is not divided out.

    Parameters
    ----------
    matter : State, Snapshot, Halos, Subhalos or Catalogue
        The points to assign.
    size : int
        The number of cells on each side.
    assignment : {"cic", "tsc", "pcs", "ngp"}, default "cic"
        The mass-assignment scheme.
    axis : {"x", "y", "z"} or int, optional
        The line of sight, for a grid in redshift space. The default is real space.
    weights : ndarray, shape (N, N, N), optional
        A weight for each particle of a `State`, by its lattice site. Each rank may give only its
        own planes. The density is then the sum of the weights in a cell divided by the mean number
        of particles in a cell, so it is linear in the weights.

    Returns
    -------
    Grid
        The `density`, which is 1 + δ, and the mass-weighted `velocity` in km/s.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> density, velocity = pmsim.grid(state, 8)
    >>> density.shape, velocity.shape
    ((8, 8, 8), (8, 8, 8, 3))
    """
    require_matter("matter", matter)
    team = matter.team
    window = window_for(assignment)
    size = _grid_size(matter, size, window)
    sight = None if axis is None else axis_number(axis)
    if weights is not None:
        matter = WeightedState.of(matter, weights)
    density, velocity = local_grid(matter, size, window, sight)
    join = team.comm.concatenate
    return Grid(join(density), None if velocity is None else join(velocity))


def grid_vjp(
    state: State,
    size: int,
    *,
    assignment: str = "cic",
    axis: int | str | None = None,
    local: bool = False,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, Callable[[np.ndarray], dict[str, Any]]]:
    """Put a state's density on a grid, and return it with its pullback.

    The pullback takes the gradient of a loss with respect to the grid, and returns the gradient
    with respect to the particles.

    Parameters
    ----------
    state : State
        The particles, such as those that `vjp` returns.
    size : int
        The number of cells on each side.
    assignment : {"cic", "tsc", "pcs", "ngp"}, default "cic"
        The mass-assignment scheme.
    axis : {"x", "y", "z"} or int, optional
        The line of sight, for a grid in redshift space. The default is real space.
    local : bool, default False
        Whether each rank has only its own share of the grid's planes in x, and not the whole grid.
    weights : ndarray, shape (N, N, N), optional
        A weight for each particle, as in `grid`.

    Returns
    -------
    density : ndarray, shape (size, size, size)
        1 + δ. If `local` is true, the first axis holds only this rank's planes.
    pullback : callable
        It takes ∂loss/∂density, in the shape of `density`, and returns a dictionary of keyword
        arguments for the pullback of `vjp`. If you passed `weights`, the dictionary also holds
        their gradient. Remove that entry with `pop("weights")` before you pass the dictionary on.

    Examples
    --------
    This is the gradient of the loss Σδ² with respect to the initial white noise.

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state, to_noise = pmsim.vjp(config)
    >>> density, to_particles = pmsim.grid_vjp(state, 8)
    >>> to_noise(**to_particles(2 * (density - 1))).noise.shape
    (16, 16, 16)
    """
    instance("state", state, State, "a State, such as pmsim.vjp gives")
    team = state.team
    window = window_for(assignment)
    size = _grid_size(state, size, window, is_whole=not local)
    sight = None if axis is None else axis_number(axis)
    # The state may take further steps before the pullback is called.
    state = state.copy() if sight is not None else replace(state, psi=state.psi.copy())
    if weights is not None:
        state = WeightedState.of(state, weights)
    density = local_grid(state, size, window, sight, velocity=False).density
    if not local:
        density = team.comm.concatenate(density)
    shape = density.shape
    part = ... if local else team.slabs(size).local

    def pull_back(cotangent: np.ndarray) -> dict[str, Any]:
        mesh = Mesh(team, size, ghosts_for(window))
        with team.comm.together():
            mine = UserArray("∂L/∂density", cotangent, shape).take(part, masked_as=0)
        mesh.cells[...] = team.backend.from_host(mine, team.backend.real)
        mesh.fill_ghosts()
        found = _by_the_particles(state, mesh, window, sight)
        if isinstance(state, WeightedState):
            found["weights"] = _by_the_weights(state, mesh, window, sight)
        return found

    return density, pull_back


def _by_the_particles(
    state: State, cotangent: Mesh, window: Window, sight: int | None
) -> dict[str, Any]:
    """The gradient with respect to Ψ, and in redshift space also the velocities and aH."""
    team = state.team
    moved = state.lattice.zeros()
    factor = cotangent.size**4 / (state.count * state.box_size)
    for particles, part in _with_their_rows(state, sight):
        out = [component.reshape(-1)[part] for component in moved]
        gather_gradient(cotangent, particles, window, shift=UNSHIFTED, factor=factor, out=out)
    found: dict[str, Any] = {"displacements": to_sites(team, moved)}
    if sight is not None:  # s = x + v/(aH)
        found["velocities"] = found["displacements"] * (np.arange(3) == sight)
        found["velocities"] /= state.hubble_flow
        along = team.backend.dot(moved[sight], state.shown_pi(sight)) * state.growth.velocity_unit
        found["hubble_flow"] = -float(team.comm.sum(along)) / state.hubble_flow**2
    return found


def _by_the_weights(
    state: WeightedState, cotangent: Mesh, window: Window, sight: int | None
) -> np.ndarray:
    """The gradient with respect to the weights, which is the cotangent at each particle's place."""
    backend = state.team.backend
    values = backend.xp.zeros(state.weights.size, backend.real)
    factor = cotangent.size**3 / state.count
    for particles, part in _with_their_rows(state, sight):
        probes = replace(particles, weights=None)
        gather(
            cotangent, probes, window, shift=UNSHIFTED, reach=0, factor=factor, out=[values[part]]
        )
    planes = np.array(backend.to_host(values)).reshape(state.weights.shape)
    return state.team.comm.concatenate(planes) if state.was_given_whole else planes


def _with_their_rows(state: State, sight: int | None) -> Iterator[tuple[ParticleSet, slice]]:
    """The state's sets of particles, each with its place among this rank's."""
    done = 0
    for particles in state.particle_sets(1, sight):
        yield particles, slice(done, done + particles.count)
        done += particles.count


def _grid_size(matter: Matter, size: Any, window: Window, is_whole: bool = True) -> int:
    team = matter.team
    size = whole("size", size, max(window.width, 2), LARGEST_MESH)
    copies = 4 + 4 * team.comm.size if is_whole else 4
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
    team = matter.team
    backend = team.backend
    mesh = Mesh(team, size, ghosts_for(window))
    count_particles(mesh, matter.particle_sets(1, line_of_sight), window, UNSHIFTED)
    density = np.array(backend.to_host(mesh.cells))
    means = None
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
