"""The density of matter on a mesh: its modes, and slices through it."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arguments import number, one_of, whole
from ..backend import Array, Filter, Window
from ..mesh.exchange import UNSHIFTED, count_particles, ghosts_for
from ..mesh.fourier import fourier, wave_numbers
from ..mesh.mesh import Mesh
from ..mesh.windows import INTERLACING, ORDERS, spline_window, transform
from ..parallel.resources import require_room
from ..particles.matter import Matter, require_matter

LARGEST_MESH = 32768
KEPT_WHOLE = 1 << 29  # the bytes of a rank's modes up to which time matters more than memory
MOST_PARTS = 4  # each costs one more deposit


def mesh_size(matter: Matter, mesh: Any, copies: float | None = None) -> int:
    """A mesh's cells per side, by default two for each spacing.

    It is refused if so many `copies` would not fit, which by default are those of one spectrum.
    """
    require_matter("matter", matter)
    default = max(2 * round(matter.count ** (1 / 3)), 8)
    size = default if mesh is None else whole("mesh", mesh, 8, LARGEST_MESH)
    team = matter.team
    real_bytes = team.backend.real.itemsize
    if copies is None:
        copies = 1 + 1 / parts_of_a_spectrum(size, real_bytes, team.comm.size, team.engine)
    require_room(team, copies * size**3 * real_bytes)
    return size


def window_for(assignment: Any) -> Window:
    return spline_window(one_of("assignment", assignment, ORDERS))


def density_modes(matter: Matter, size: int, window: Window) -> Array:
    """δ with δ(x) = Σ δ·exp(ik·x), from two interlaced grids and with the window divided out."""
    matter.make_room()
    mesh = Mesh(matter.team, size, ghosts_for(window))
    fft = fourier(matter.team, size)
    modes = None
    for shift in INTERLACING[2]:
        undo = _deposit_one_grid(matter, mesh, window, shift, resample=1, line_of_sight=None)
        modes = fft.add_up(mesh, undo, modes)
    return modes


def parts_of_a_spectrum(size: int, real_bytes: int, ranks: int, engine: str) -> int:
    """The number of parts into which `density_blocks` cuts one rank's modes of a size³ mesh."""
    if engine != "native":  # the other has only one block
        return 1
    size_in_bytes = size**3 * real_bytes / ranks
    return int(np.clip(np.ceil(size_in_bytes / KEPT_WHOLE), 1, MOST_PARTS))


def density_blocks(
    matter: Matter, size: int, window: Window, resample: int, line_of_sight: int | None
) -> Iterator[tuple[int, Array]]:
    """The modes of `density_modes`, as short-lived blocks that each come with their first row.

    A large mesh's modes never all exist. The two grids are made in turn: each completes the part
    that the one before has left, and leaves the next part in its place.
    """
    team = matter.team
    matter.make_room(line_of_sight)
    mesh = Mesh(team, size, ghosts_for(window))
    fft = fourier(team, size)
    parts = parts_of_a_spectrum(size, team.backend.real.itemsize, team.comm.size, team.engine)
    left: dict[int, Array] = {}  # by first row
    for turn in range(parts + 1):
        shift = INTERLACING[2][turn % 2]
        undo = _deposit_one_grid(matter, mesh, window, shift, resample, line_of_sight)
        for rows, block in fft.blocks(mesh, partial(_is_in_turn, turn, parts)):
            if not block.size:
                continue
            fft.apply(undo, rows, block)
            if rows.start in left:
                block += left.pop(rows.start)
                yield fft.rows.start + rows.start, block
            else:
                left[rows.start] = team.backend.borrow(block.shape, block.dtype)
                team.backend.copy(block, left[rows.start])


def _is_in_turn(turn: int, parts: int, block: int) -> bool:
    return block % parts in (turn - 1, turn)


def _deposit_one_grid(
    matter: Matter,
    mesh: Mesh,
    window: Window,
    shift: Sequence[float],
    resample: int,
    line_of_sight: int | None,
) -> Filter:
    """Deposit one interlaced grid. Returns the filter that takes its modes to their share of δ."""
    count_particles(mesh, matter.particle_sets(resample, line_of_sight), window, shift)
    weight = (2 * matter.total_weight) ** (-1 / 3) / resample
    return matter.team.backend.filter(
        weight * np.exp(2j * np.pi * move * n / mesh.size) / transform(window, n / mesh.size)
        for move, n in zip(shift, wave_numbers(mesh.size), strict=True)
    )


def density_slice(
    matter: Matter,
    *,
    mesh: int | None = None,
    position: float = 0.0,
    thickness: float = 0.0,
    resample: int = 1,
    assignment: str = "cic",
) -> np.ndarray:
    """Measure the density in a slice of the box, for a picture.

    Parameters
    ----------
    matter : State, Snapshot, Halos, Subhalos or Catalogue
        The points to assign.
    mesh : int, optional
        The number of cells on each side. The default is two for each mean spacing of the points.
    position : float, default 0
        The x at which the slice begins, in Mpc/h.
    thickness : float, default 0
        The thickness of the slice, in Mpc/h. It is always at least one cell.
    resample : int, default 1
        The number of interpolated copies of each particle along each axis. More copies fill the
        voids, and need particles that began on a lattice.
    assignment : {"cic", "tsc", "pcs", "ngp"}, default "cic"
        The mass-assignment scheme.

    Returns
    -------
    ndarray, shape (mesh, mesh)
        1 + δ in the y-z plane, averaged over the thickness.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> pmsim.density_slice(state, mesh=32, thickness=10).shape
    (32, 32)
    """
    size = mesh_size(matter, mesh, copies=1)
    window = window_for(assignment)
    position = number("position", position, unit="Mpc/h")
    thickness = number("thickness", thickness, 0, "Mpc/h")
    team = matter.team
    resample = whole("resample", resample, 1, 64)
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
