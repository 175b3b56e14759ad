"""The particles that lie in another rank's slab of the mesh, and their visits to that rank.

They travel as bare positions, in rounds of bounded size.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, ParticleSet, Window
from ..backend.base import Messages
from ..backend.batches import round_size
from ..parallel.slabs import clip
from .home import HomeWork
from .mesh import Mesh
from .sizes import Sizes

KEPT_BYTES = 32  # for each stray: its position on the rank that it visits, and its index at home
KEPT_SHARE = 1 / 8  # of the particles: if more are strays, they travel anew for each gather
FEW_KEPT = 1 << 16  # strays, for which any rank has room

Terms = Sequence[tuple[Array, Window]]
"""Weights of the same particles, or None, each with its window. The windows are centred alike."""


class Visit(NamedTuple):
    guests: ParticleSet  # other ranks' particles that lie in our slab
    terms: Terms  # theirs
    arrived: list[tuple[int, slice]]  # which of the guests came from which rank
    index: Array  # our strays' places in their set
    sent: list[tuple[int, slice]]  # which of our strays went to which rank
    rows: slice  # of their set, from which our strays came


class KeptVisits:
    """The visits of a deposit, which spare a gather at the same places from sending them again."""

    def __init__(self) -> None:
        self._visits: list[Visit] | None = None

    @staticmethod
    def memory(sizes: Sizes) -> float:
        """Their bytes on a rank, with room for twice the usual number of strays."""
        most = max(KEPT_SHARE * sizes.particles, FEW_KEPT)
        return KEPT_BYTES * min(2 * sizes.strays * sizes.particles, most)

    def __call__(
        self, mesh: Mesh, particles: ParticleSet, terms: Terms, home: HomeWork
    ) -> Iterator[Visit]:
        """Yield the `visits`: from memory, if they were made before and all ranks had room."""
        if self._visits is not None:
            yield from self._visits
            return
        kept = []
        room = KEPT_BYTES * max(KEPT_SHARE * particles.count, FEW_KEPT)
        for visit in visits(mesh, particles, terms, home):
            yield visit
            kept.append(visit)
            room -= visit.index.nbytes + 3 * visit.guests.offsets[0].nbytes
            if room < 0:
                kept.clear()
        if not mesh.team.comm.any(room < 0):
            self._visits = kept


def visits(mesh: Mesh, particles: ParticleSet, terms: Terms, home: HomeWork) -> Iterator[Visit]:
    """Send the strays to the ranks in whose slabs they lie, and yield the guests of each round."""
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
            outgoing = messages([*packed, *weights], sent)
            home.swap(outgoing, messages([*guests, *carried], arrived), rows)
            guests = ParticleSet.of_points(_unpacked(guests, mesh.size), mesh.size)
            theirs = [(w, term[1]) for w, term in zip(carried, terms, strict=False)] or terms
            yield Visit(guests, terms=theirs, arrived=arrived, index=strays, sent=sent, rows=rows)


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


def terms_in(terms: Terms, span: slice) -> Terms:
    """The terms of some of the particles."""
    return [(None if weights is None else weights[span], window) for weights, window in terms]


def messages(columns: Array, spans: list[tuple[int, slice]]) -> Messages:
    return [(rank, column[span]) for rank, span in spans for column in columns]
