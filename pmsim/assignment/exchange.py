"""Deposit and gather across ranks.

Particles never change owner. Those that lie in another rank's slab of the mesh, the strays, visit
that rank as bare positions, in rounds of bounded size.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backend import Array, ParticleSet, Window
from ..backend.base import Messages
from ..backend.batches import round_size
from ..parallel.mesh import Depths, Mesh
from ..parallel.slabs import clip

UNSHIFTED = (0.0, 0.0, 0.0)

Terms = Sequence[tuple[Array, Window]]
"""Weights of the same particles, or None, each with its window. The windows are centred alike."""


def ghosts_for(window: Window, reach: int = 0) -> int:
    """The ghost cells that a mesh needs for a window and a finite difference."""
    return window.width // 2 + reach


def depths_for(window: Window, reach: int = 0) -> Depths:
    """The ghost planes that are in use. An even window reaches further up than down."""
    return Depths(below=(window.width - 1) // 2 + reach, above=ghosts_for(window, reach))


def deposit(
    mesh: Mesh, particles: ParticleSet, window: Window, shift: Sequence[float] = UNSHIFTED
) -> None:
    """Add each particle's weight, moved by `shift` cells. Fold the ghosts after the last."""
    deposit_each(mesh, particles, [(particles.weights, window)], shift)


def deposit_each(mesh: Mesh, particles: ParticleSet, terms: Terms, shift: Sequence[float]) -> None:
    """Deposit several weights of the same particles, for which the strays travel only once."""
    team = mesh.team
    particles = _in_cells(mesh, particles, terms[0][1], shift)

    def add(these: ParticleSet, terms: Terms) -> None:
        with team.timed("deposit"):
            for weights, window in terms:
                team.backend.deposit(replace(these, weights=weights), window, mesh.flat, mesh.slab)

    add(particles, terms)
    with team.timed("exchange"):
        for visit in _visits(mesh, particles, terms):
            add(visit.guests, visit.terms)


def count_particles(
    mesh: Mesh, particle_sets: Iterable[ParticleSet], window: Window, shift: Sequence[float]
) -> None:
    """Set the mesh to the number of particles in each cell, or to the sum of their weights."""
    with mesh.team.timed("deposit"):
        mesh.clear()
    for particles in particle_sets:
        deposit(mesh, particles, window, shift)
        del particles  # so that the next one can have its memory
    mesh.fold_ghosts(depths_for(window))


def gather(
    mesh: Mesh,
    particles: ParticleSet,
    window: Window,
    shift: Sequence[float],
    reach: int,
    factor: float,
    out: Sequence[Array],
) -> None:
    """Add factor · (the mesh at each particle) to `out`, on whichever rank that place lies.

    Fill the ghosts first. A `reach` above 0 reads the three finite differences instead.
    """

    def read(these: ParticleSet, _: Terms, results: Sequence[Array]) -> None:
        mesh.team.backend.gather(
            these, window, mesh=mesh.flat, slab=mesh.slab, reach=reach, factor=factor, out=results
        )

    _read_everywhere(mesh, particles, terms=[(None, window)], shift=shift, read=read, out=out)


def gather_gradient(
    mesh: Mesh,
    particles: ParticleSet,
    window: Window,
    shift: Sequence[float],
    factor: float,
    out: Sequence[Array],
) -> None:
    """Add factor·weight·∇(the mesh at each particle) to `out`, wherever that place lies."""
    gather_gradients(
        mesh, particles, terms=[(particles.weights, window)], shift=shift, factor=factor, out=out
    )


def gather_gradients(
    mesh: Mesh,
    particles: ParticleSet,
    terms: Terms,
    shift: Sequence[float],
    factor: float,
    out: Sequence[Array],
) -> None:
    """Add up several terms of `gather_gradient`, for which the strays travel only once."""

    def read(these: ParticleSet, terms: Terms, results: Sequence[Array]) -> None:
        for weights, window in terms:
            probes = replace(these, weights=weights)
            mesh.team.backend.gather_gradient(
                probes, window, mesh=mesh.flat, slab=mesh.slab, factor=factor, out=results
            )

    _read_everywhere(mesh, particles, terms, shift, read, out)


def _read_everywhere(
    mesh: Mesh,
    particles: ParticleSet,
    terms: Terms,
    shift: Sequence[float],
    read: Callable[[ParticleSet, Terms, Sequence[Array]], None],
    out: Sequence[Array],
) -> None:
    team = mesh.team
    backend = mesh.team.backend
    particles = _in_cells(mesh, particles, terms[0][1], shift)
    with team.timed("gather"):
        read(particles, terms, out)
    with team.timed("exchange"):
        for visit in _visits(mesh, particles, terms):
            replies = backend.borrow((len(out), visit.guests.count), backend.real)
            replies.fill(0)
            with team.timed("gather"):
                read(visit.guests, visit.terms, replies)
            results = backend.borrow((len(out), len(visit.index)), backend.real)
            team.swap(_messages(replies, visit.arrived), _messages(results, visit.sent))
            for total, result in zip(out, results, strict=True):
                for _, part in visit.sent:
                    backend.add_at(total, visit.index[part], result[part])


class _Visit(NamedTuple):
    guests: ParticleSet  # other ranks' particles that lie in our slab
    terms: Terms  # theirs
    arrived: list[tuple[int, slice]]  # which of the guests came from which rank
    index: Array  # our strays' places in their set
    sent: list[tuple[int, slice]]  # which of our strays went to which rank


def _in_cells(
    mesh: Mesh, particles: ParticleSet, window: Window, shift: Sequence[float]
) -> ParticleSet:
    return particles.in_cells(mesh.size, [move + window.centring for move in shift])


def _visits(mesh: Mesh, particles: ParticleSet, terms: Terms) -> Iterator[_Visit]:
    """Send the strays to the ranks in whose slabs they lie, and yield the guests of each round."""
    team = mesh.team
    backend = mesh.team.backend
    comm = mesh.team.comm
    if comm.size == 1:
        return
    side = particles.placement.side
    most_rows = int(comm.max(particles.rows))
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
        weights = [values[strays] for values, _ in terms if values is not None]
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
            guests = ParticleSet.of_points(_unpacked(guests, mesh.size), mesh.size)
            theirs = [(w, term[1]) for w, term in zip(carried, terms, strict=False)] or terms
            yield _Visit(guests, terms=theirs, arrived=arrived, index=strays, sent=sent)


def _packed(positions: Array, size: int, real: np.dtype) -> Array:
    """Positions as strays travel: in single precision, as 32-bit fixed-point numbers."""
    return positions if real.itemsize == 8 else (positions * _ticks(size)).astype(np.uint32)


def _unpacked(packed: Array, size: int) -> Array:
    return packed if packed.itemsize == 8 else (packed + 0.5) * (1 / _ticks(size))


def _ticks(size: int) -> float:
    """The units of a fixed-point position in one cell."""
    return 2.0 ** (32 - (size - 1).bit_length())


def _spans(starts: np.ndarray, counts: np.ndarray) -> list[tuple[int, slice]]:
    ranks = np.flatnonzero(counts).tolist()
    return [(rank, slice(int(starts[rank]), int(starts[rank] + counts[rank]))) for rank in ranks]


def _messages(columns: Array, spans: list[tuple[int, slice]]) -> Messages:
    return [(rank, column[span]) for rank, span in spans for column in columns]
