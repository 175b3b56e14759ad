"""The density and the velocity of matter on a mesh."""

from typing import Any, NamedTuple

import numpy as np

from ..arguments import axis_number, number, one_of, whole
from ..backend import Array, Window
from ..force.pm import count_particles
from ..force.windows import INTERLACING, ORDERS, spline_window, transform
from ..matter import Matter, require_matter
from ..parallel.exchange import UNSHIFTED, ghosts_for
from ..parallel.fourier import fourier, wave_numbers
from ..parallel.mesh import Mesh
from ..parallel.resources import require_room

LARGEST_MESH = 32768


class Grid(NamedTuple):
    """Cell [i, j, k] is centred on (i, j, k)·box_size/size."""

    density: np.ndarray  # 1 + δ: (size, size, size)
    velocity: np.ndarray | None  # mass-weighted, km/s, and 0 in empty cells: (size, size, size, 3)


def mesh_size(matter: Matter, mesh: Any, copies: float = 2) -> int:
    """By default, two cells for each mean spacing. Refuses one if so many copies would not fit."""
    require_matter("matter", matter)
    default = max(2 * round(matter.count ** (1 / 3)), 8)
    size = default if mesh is None else whole("mesh", mesh, 8, LARGEST_MESH)
    require_room(matter.team, copies * size**3 * matter.team.backend.real.itemsize)
    return size


def window_for(assignment: Any) -> Window:
    return spline_window(one_of("assignment", assignment, ORDERS))


def density_modes(
    matter: Matter, size: int, window: Window, resample: int = 1, line_of_sight: int | None = None
) -> Array:
    """δ with δ(x) = Σ δ·exp(ik·x), from two interlaced grids and with the window divided out."""
    team, backend, shifts = matter.team, matter.team.backend, INTERLACING[2]
    mesh, fft = Mesh(team, size, ghosts_for(window)), fourier(team, size)
    modes = backend.borrow((size, fft.rows.count, size // 2 + 1), backend.complex)
    weight = (len(shifts) * matter.total_weight) ** (-1 / 3) / resample
    for shift in shifts:
        count_particles(mesh, matter.clouds(resample, line_of_sight), window, shift)
        undo = backend.filter(
            weight * np.exp(2j * np.pi * move * n / size) / transform(window, n / size)
            for move, n in zip(shift, wave_numbers(size), strict=True)
        )
        for rows, block in fft.blocks(mesh):
            fft.apply(undo, rows, block)
            if shift != shifts[0]:
                block += modes[:, rows]
            backend.copy(block, modes[:, rows])
    return modes


def grid(
    matter: Matter, size: int, *, assignment: str = "cic", axis: int | str | None = None
) -> Grid:
    """The density and the velocity on size³ cells, whole on every rank.

    With an `axis`, both are in redshift space along it. The window is not divided out.
    """
    require_matter("matter", matter)
    team, window = matter.team, window_for(assignment)
    size = whole("size", size, max(window.width, 2), LARGEST_MESH)
    require_room(team.on_host(), 8 * team.comm.size * size**3 * team.backend.real.itemsize)
    density, velocity = local_grid(
        matter, size, window, None if axis is None else axis_number(axis)
    )
    join = team.comm.concatenate
    return Grid(join(density), None if velocity is None else join(velocity))


def local_grid(matter: Matter, size: int, window: Window, line_of_sight: int | None = None) -> Grid:
    """This rank's planes of the grids, on the host."""
    team, backend = matter.team, matter.team.backend
    mesh, velocity = Mesh(team, size, ghosts_for(window)), None
    count_particles(mesh, matter.clouds(1, line_of_sight), window, UNSHIFTED)
    density = np.array(backend.to_host(mesh.cells))
    if matter.has_velocities:
        velocity = np.zeros((*density.shape, 3), density.dtype)
        for axis in range(3):
            count_particles(mesh, matter.clouds(1, line_of_sight, axis), window, UNSHIFTED)
            np.divide(backend.to_host(mesh.cells), density, velocity[..., axis], where=density != 0)
    density *= size**3 / matter.total_weight
    del mesh
    team.release()
    return Grid(density, velocity)


def density_slice(
    matter: Matter,
    *,
    mesh: int | None = None,
    position: float = 0.0,
    thickness: float = 0.0,
    resample: int = 1,
    assignment: str = "cic",
) -> np.ndarray:
    """1 + δ in the y-z plane, shape (mesh, mesh), the same on every rank.

    It is averaged over `thickness` Mpc/h (at least one cell) from x = `position`. With `resample`
    above 1, the mass is that of resample³ interpolated copies of the sheet.
    """
    size, window = mesh_size(matter, mesh, copies=1), window_for(assignment)
    position, thickness = number("position", position), number("thickness", thickness, 0)
    team, resample = matter.team, whole("resample", resample, 1, 64)
    counts = Mesh(team, size, ghosts_for(window))
    count_particles(counts, matter.clouds(resample), window, UNSHIFTED)
    first, depth = (round(length / matter.box_size * size) for length in (position, thickness))
    planes = (first + np.arange(min(max(depth, 1), size))) % size
    image = np.zeros((size, size))
    for plane in planes[counts.slabs.owners[planes] == team.comm.rank]:
        image += team.backend.to_host(counts.cells[int(plane) - counts.slabs.start])
    del counts
    team.release()
    return team.comm.sum(image) * size**3 / (len(planes) * matter.total_weight * resample**3)
