"""The density of matter on a mesh: its modes, and slices through it."""

from typing import Any

import numpy as np

from ..arguments import number, one_of, whole
from ..assignment.exchange import UNSHIFTED, count_particles, ghosts_for
from ..assignment.windows import INTERLACING, ORDERS, spline_window, transform
from ..backend import Array, Window
from ..parallel.fourier import fourier, wave_numbers
from ..parallel.mesh import Mesh
from ..parallel.resources import require_room
from ..particles.matter import Matter, require_matter

LARGEST_MESH = 32768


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
    team, backend, shifts, modes = matter.team, matter.team.backend, INTERLACING[2], None
    mesh, fft = Mesh(team, size, ghosts_for(window)), fourier(team, size)
    weight = (len(shifts) * matter.total_weight) ** (-1 / 3) / resample
    for shift in shifts:
        count_particles(mesh, matter.particle_sets(resample, line_of_sight), window, shift)
        undo = backend.filter(
            weight * np.exp(2j * np.pi * move * n / size) / transform(window, n / size)
            for move, n in zip(shift, wave_numbers(size), strict=True)
        )
        modes = fft.add_up(mesh, undo, modes)
    return modes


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
    position = number("position", position, unit="Mpc/h")
    thickness = number("thickness", thickness, 0, "Mpc/h")
    team, resample = matter.team, whole("resample", resample, 1, 64)
    counts = Mesh(team, size, ghosts_for(window))
    count_particles(counts, matter.particle_sets(resample), window, UNSHIFTED)
    first, depth = (round(length / matter.box_size * size) for length in (position, thickness))
    planes = (first + np.arange(min(max(depth, 1), size))) % size
    image = np.zeros((size, size))
    for plane in planes[counts.slabs.owners[planes] == team.comm.rank]:
        image += team.backend.to_host(counts.cells[int(plane) - counts.slabs.start])
    del counts
    team.release()
    image = team.comm.sum(image) * size**3 / (len(planes) * matter.total_weight * resample**3)
    return image + matter.smooth_share
