"""Deposit or gather local particles while the exported ones are being sent."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from ..backend import ParticleSet
from ..backend.base import Messages, Pieces
from ..parallel.team import Team

PIECES = 2  # of the work in one exchange: MPI makes progress only between them


class LocalWork:
    """Work on a rank's own particles, which is done plane by plane while messages travel.

    `work` gets a span of the set that holds whole planes, as threads share a deposit along y.
    """

    def __init__(self, team: Team, particles: ParticleSet, work: Callable[[slice], None]) -> None:
        self._team = team
        self._work = work
        self._side = particles.placement.side
        self._rows = particles.rows
        self._planes_done = 0

    def swap(self, sends: Messages, receives: Messages, rows: slice) -> None:
        """Exchange the messages about some rows, and meanwhile work up to the last of those.

        A rank without messages works too, or else the others would wait for it in a later round.
        """
        self._team.swap(sends, receives, meanwhile=self._up_to(rows.stop, PIECES))

    def finish(self) -> None:
        """Do the work that no exchange has taken."""
        for piece in self._up_to(self._rows, pieces=1):
            piece()

    def _up_to(self, row: int, pieces: int) -> Pieces:
        first = self._planes_done
        self._planes_done = -(-row // self._side)
        planes = self._planes_done - first
        edges = {(first + planes * n // pieces) * self._side**2 for n in range(pieces + 1)}
        return [partial(self._work, slice(*ends)) for ends in pairwise(sorted(edges))]
