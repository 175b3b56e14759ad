"""The density field of a state or a snapshot."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..backend import Array, Cloud
from ..errors import InputError
from ..force.pm import count_particles
from ..force.windows import INTERLACING, ORDERS, spline_window, transform
from ..parallel.exchange import UNSHIFTED, ghosts_for
from ..parallel.fourier import fourier, wave_numbers
from ..parallel.mesh import Mesh
from ..parallel.team import Team


class Matter(Protocol):
    """Particles of equal mass, spread over the ranks."""

    @property
    def team(self) -> Team: ...
    @property
    def box_size(self) -> float: ...
    @property
    def count(self) -> int: ...
    @property
    def redshift(self) -> float: ...
    def clouds(self, resample: int = 1) -> Iterator[Cloud]: ...


def mesh_size(matter: Matter, mesh: int | None) -> int:
    """By default, two cells for each mean spacing of the particles."""
    if mesh is not None and mesh < 8:
        raise InputError(f"a mesh needs at least 8 cells per side, not {mesh}.")
    return mesh or max(2 * round(matter.count ** (1 / 3)), 8)


def density_modes(
    matter: Matter, size: int, assignment: str, resample: int
) -> Array:
    """δ with δ(x) = Σ δ·exp(ik·x), from two interlaced grids and with the window divided out."""
    team, backend = matter.team, matter.team.backend
    mesh, fft = _counting_mesh(matter, size, assignment, resample), fourier(team, size)
    window, shifts = spline_window(assignment), INTERLACING[2]
    modes = backend.borrow((size, fft.rows.count, size // 2 + 1), backend.complex)
    weight = (len(shifts) * matter.count) ** (-1 / 3) / resample
    for shift in shifts:
        count_particles(mesh, matter.clouds(resample), window, shift)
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
    team, size = matter.team, mesh_size(matter, mesh)
    counts = _counting_mesh(matter, size, assignment, resample)
    count_particles(counts, matter.clouds(resample), spline_window(assignment), UNSHIFTED)
    first, depth = (round(length / matter.box_size * size) for length in (position, thickness))
    planes = (first + np.arange(min(max(depth, 1), size))) % size
    image = np.zeros((size, size))
    for plane in planes[counts.slabs.owners[planes] == team.comm.rank]:
        image += team.backend.to_host(counts.cells[int(plane) - counts.slabs.start])
    team.release()
    return team.comm.sum(image) * size**3 / (len(planes) * matter.count * resample**3)


def _counting_mesh(matter: Matter, size: int, assignment: str, resample: int) -> Mesh:
    if assignment not in ORDERS or resample < 1:
        raise InputError(f"assignment must be one of {', '.join(ORDERS)}, and resample from 1.")
    return Mesh(matter.team, size, ghosts_for(spline_window(assignment)))
