"""Deposit and gather across ranks.

Particles never change owner. Those that lie in another rank's slab of the mesh, the strays, visit
that rank as bare positions, in rounds of bounded size.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, ParticleSet, Window
from ..backend.base import Messages
from ..backend.batches import round_size
from ..parallel.mesh import Mesh
from ..parallel.slabs import clip

UNSHIFTED = (0.0, 0.0, 0.0)


def ghosts_for(window: Window, reach: int = 0) -> int:
    """The ghost cells that a mesh needs for a window and a finite difference."""
    return window.width // 2 + reach


def deposit(
    mesh: Mesh, particles: ParticleSet, window: Window, shift: Sequence[float] = UNSHIFTED
) -> None:
    """Add each particle's weight, moved by `shift` cells. Fold the ghosts after the last."""
    team, particles = mesh.team, _in_cells(mesh, particles, window, shift)
    with team.timed("deposit"):
        team.backend.deposit(particles, window, mesh.flat, mesh.slab)
    with team.timed("exchange"):
        for visit in _visits(mesh, particles):
            with team.timed("deposit"):
                team.backend.deposit(visit.guests, window, mesh.flat, mesh.slab)


def count_particles(
    mesh: Mesh, particle_sets: Iterable[ParticleSet], window: Window, shift: Sequence[float]
) -> None:
    """Set the mesh to the number of particles in each cell."""
    with mesh.team.timed("deposit"):
        mesh.clear()
    for particles in particle_sets:
        deposit(mesh, particles, window, shift)
        del particles  # so that the next one can have its memory
    mesh.fold_ghosts()


def gather(
    mesh: Mesh,
    particles: ParticleSet,
    window: Window,
    shift: Sequence[float],
    reach: int,
    factor: float,
    out: Sequence[Array],
) -> None:
    """`Backend.gather` for all particles, wherever they lie. Fill the ghosts first."""

    def read(these: ParticleSet, results: Sequence[Array]) -> None:
        mesh.team.backend.gather(these, window, mesh.flat, mesh.slab, reach, factor, results)

    _read_everywhere(mesh, _in_cells(mesh, particles, window, shift), read, out)


def gather_gradient(
    mesh: Mesh,
    particles: ParticleSet,
    window: Window,
    shift: Sequence[float],
    factor: float,
    out: Sequence[Array],
) -> None:
    """The same for `Backend.gather_gradient`."""

    def read(these: ParticleSet, results: Sequence[Array]) -> None:
        mesh.team.backend.gather_gradient(these, window, mesh.flat, mesh.slab, factor, results)

    _read_everywhere(mesh, _in_cells(mesh, particles, window, shift), read, out)


def _read_everywhere(
    mesh: Mesh,
    particles: ParticleSet,
    read: Callable[[ParticleSet, Sequence[Array]], None],
    out: Sequence[Array],
) -> None:
    team, backend = mesh.team, mesh.team.backend
    with team.timed("gather"):
        read(particles, out)
    with team.timed("exchange"):
        for visit in _visits(mesh, particles):
            replies = backend.borrow((len(out), visit.guests.count), backend.real)
            replies.fill(0)
            with team.timed("gather"):
                read(visit.guests, replies)
            results = backend.borrow((len(out), len(visit.index)), backend.real)
            team.swap(_messages(replies, visit.arrived), _messages(results, visit.sent))
            for total, result in zip(out, results, strict=True):
                for _, part in visit.sent:
                    backend.add_at(total, visit.index[part], result[part])


class _Visit(NamedTuple):
    guests: ParticleSet  # other ranks' particles that lie in our slab
    arrived: list[tuple[int, slice]]  # which of the guests came from which rank
    index: Array  # our strays' places in their set
    sent: list[tuple[int, slice]]  # which of our strays went to which rank


def _in_cells(
    mesh: Mesh, particles: ParticleSet, window: Window, shift: Sequence[float]
) -> ParticleSet:
    return particles.in_cells(mesh.size, [move + window.centring for move in shift])


def _visits(mesh: Mesh, particles: ParticleSet) -> Iterator[_Visit]:
    team, backend, comm = mesh.team, mesh.team.backend, mesh.team.comm
    if comm.size == 1:
        return
    side, most_rows = particles.placement.side, int(comm.max(particles.rows))
    # A set from a lattice may be only a few planes of the rank's particles.
    count = side**3 // comm.size if particles.placement.spacing else most_rows * side
    step = max(min(round_size(count, backend.round_particles) // side, most_rows), 1)
    room = step * side
    owners = backend.from_host(mesh.slabs.owners, np.int32)
    for start in range(0, most_rows, step):
        rows = clip(start, step, particles.rows)
        leaving, positions, strays = backend.pack_strays(particles, rows, mesh.slab, owners)
        leaving = np.pad(leaving, (0, comm.size - len(leaving)))
        arriving = comm.alltoall(leaving)
        packed = _packed(positions, mesh.size, backend.real)
        weights = [] if particles.weights is None else [particles.weights[strays]]
        # Many ranks may aim at one. Then each message goes in several parts.
        parts = -(-int(comm.max(arriving.sum())) // room)
        for part in range(parts):
            begin, end = (leaving * n // parts for n in (part, part + 1))
            sent = _spans(leaving.cumsum() - leaving + begin, end - begin)
            coming = arriving * (part + 1) // parts - arriving * part // parts
            arrived = _spans(coming.cumsum() - coming, coming)
            guests = backend.borrow((3, int(coming.sum())), packed.dtype)
            carried = [backend.borrow(guests.shape[1:], backend.real) for _ in weights]
            team.swap(_messages([*packed, *weights], sent), _messages([*guests, *carried], arrived))
            guests = _unpacked(guests, mesh.size)
            yield _Visit(ParticleSet.of_points(guests, mesh.size, *carried), arrived, strays, sent)


def _packed(positions: Array, size: int, real: np.dtype) -> Array:
    """In single precision a stray travels as 32-bit fixed-point numbers, which keep its cell."""
    return positions if real.itemsize == 8 else (positions * _ticks(size)).astype(np.uint32)


def _unpacked(packed: Array, size: int) -> Array:
    return packed if packed.itemsize == 8 else (packed + 0.5) * (1 / _ticks(size))


def _ticks(size: int) -> float:
    """For each cell."""
    return 2.0 ** (32 - (size - 1).bit_length())


def _spans(starts: np.ndarray, counts: np.ndarray) -> list[tuple[int, slice]]:
    ranks = np.flatnonzero(counts).tolist()
    return [(rank, slice(int(starts[rank]), int(starts[rank] + counts[rank]))) for rank in ranks]


def _messages(columns: Array, spans: list[tuple[int, slice]]) -> Messages:
    return [(rank, column[span]) for rank, span in spans for column in columns]
