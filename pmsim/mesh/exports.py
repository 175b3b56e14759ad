"""Export the particles that lie in another rank's slab of the mesh to that rank.

The words are those of Gadget-4: what one rank exports, another imports. Particles travel as bare
positions, in rounds of bounded size.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, ParticleSet, Window
from ..backend.base import Messages
from ..backend.batches import round_size
from ..parallel.slabs import clip
from .local_work import LocalWork
from .mesh import Mesh
from .sizes import Sizes

KEPT_BYTES = 32  # for each exported particle: its position on the other rank, and its index here
KEPT_SHARE = 1 / 8  # of the particles: if more are exported, they travel anew for each gather
FEW_KEPT = 1 << 16  # exported particles, for which any rank has room

Terms = Sequence[tuple[Array, Window]]
"""Weights of the same particles, or None, each with its window. The windows are centred alike."""


class Round(NamedTuple):
    imports: ParticleSet  # other ranks' particles that lie in our slab
    terms: Terms  # theirs
    arrived: list[tuple[int, slice]]  # which of the imports came from which rank
    index: Array  # our exports' places in their set
    sent: list[tuple[int, slice]]  # which of our exports went to which rank
    rows: slice  # of their set, from which our exports came


class KeptRounds:
    """Keeps the rounds of a deposit, so that a gather at the same places need not send again."""

    def __init__(self) -> None:
        self._rounds: list[Round] | None = None

    @staticmethod
    def memory(sizes: Sizes) -> float:
        """Their bytes on a rank, with room for twice the usual number of exports."""
        most = max(KEPT_SHARE * sizes.particles, FEW_KEPT)
        return KEPT_BYTES * min(2 * sizes.exported_share * sizes.particles, most)

    def __call__(
        self, mesh: Mesh, particles: ParticleSet, terms: Terms, local: LocalWork
    ) -> Iterator[Round]:
        """Yield the `export_rounds`, from memory if all ranks had room to keep them."""
        if self._rounds is not None:
            yield from self._rounds
            return
        kept = []
        room = KEPT_BYTES * max(KEPT_SHARE * particles.count, FEW_KEPT)
        for batch in export_rounds(mesh, particles, terms, local):
            yield batch
            kept.append(batch)
            room -= batch.index.nbytes + 3 * batch.imports.offsets[0].nbytes
            if room < 0:
                kept.clear()
        if not mesh.team.comm.any(room < 0):
            self._rounds = kept


def export_rounds(
    mesh: Mesh, particles: ParticleSet, terms: Terms, local: LocalWork
) -> Iterator[Round]:
    """Export particles to the ranks in whose slabs they lie, and yield each round's imports."""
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
        leaving, positions, exports = backend.pack_exports(particles, rows, mesh.slab, owners)
        leaving = np.pad(leaving, (0, comm.size - len(leaving)))
        arriving = comm.alltoall(leaving)
        packed = _packed(positions, mesh.size, backend.real)
        weights = [values[exports] for values, _ in terms if values is not None]
        # Many ranks may aim at one. Then each message goes in several parts.
        parts = -(-int(comm.max(arriving.sum())) // room)
        for part in range(parts):
            begin, end = (leaving * n // parts for n in (part, part + 1))
            sent = _spans(leaving.cumsum() - leaving + begin, end - begin)
            coming = arriving * (part + 1) // parts - arriving * part // parts
            arrived = _spans(coming.cumsum() - coming, coming)
            imports = backend.borrow((3, int(coming.sum())), packed.dtype)
            carried = [backend.borrow(imports.shape[1:], backend.real) for _ in weights]
            outgoing = messages([*packed, *weights], sent)
            local.swap(outgoing, messages([*imports, *carried], arrived), rows)
            imports = ParticleSet.of_points(_unpacked(imports, mesh.size), mesh.size)
            theirs = [(w, term[1]) for w, term in zip(carried, terms, strict=False)] or terms
            yield Round(imports, terms=theirs, arrived=arrived, index=exports, sent=sent, rows=rows)


def _packed(positions: Array, size: int, real: np.dtype) -> Array:
    """The positions as they travel: in single precision, as 32-bit fixed-point numbers."""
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
