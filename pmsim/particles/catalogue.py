"""A user's own points, such as galaxies, for any statistic."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from ..arguments import number, real_array
from ..config.tables import Cosmology
from ..errors import InputError
from ..parallel.slabs import Slabs
from ..parallel.team import Team
from .matter import Matter, wrap

CHUNK = 1 << 20  # points at a time


class Catalogue(Matter):
    """Positions (n, 3) in a periodic box, both in comoving Mpc/h.

    `velocities` (n, 3) are peculiar, in km/s, and need a `redshift`. Above z = 0, redshift space
    also needs a `cosmology`: config.cosmology, or a dict of its keys. Under MPI every rank gives
    the whole catalogue, or with `distributed=True` each gives its own part.
    """

    def __init__(
        self,
        positions: ArrayLike,
        box_size: float,
        *,
        velocities: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        redshift: float | None = None,
        cosmology: Any = None,
        distributed: bool = False,
        comm: Any = None,
        device: str = "cpu",
        precision: str = "single",
    ) -> None:
        self._team = Team.for_analysis(comm, device, precision)
        with self._team.comm.together():
            self._box_size = number("box_size", box_size, 1e-6)
            if velocities is not None and redshift is None:
                raise InputError("a catalogue with velocities needs its redshift.")
            self._redshift = number("redshift", redshift or 0, 0)
            self._cosmology = None if cosmology is None else Cosmology.given(cosmology)
            self._fields = _checked_fields(positions, velocities, weights)
        self.is_weighted, self.has_velocities = weights is not None, velocities is not None
        self._share_out(distributed)

    @property
    def team(self) -> Team:
        return self._team

    @property
    def box_size(self) -> float:
        return self._box_size

    @property
    def count(self) -> int:
        return self._count

    @property
    def redshift(self) -> float:
        return self._redshift

    @property
    def cosmology(self) -> Cosmology:
        if self._cosmology is None:
            raise InputError("this needs the catalogue's cosmology. Pass cosmology={...} to it.")
        return self._cosmology

    def chunks(self, *fields: str) -> Iterator[list[np.ndarray]]:
        if "velocities" in fields and not self.has_velocities:
            raise InputError("this needs velocities. Pass them to the Catalogue.")
        for start in range(0, max(self._most, 1), CHUNK):
            rows = self._mine[start : start + CHUNK]
            yield [self._read(name, slice(rows.start, rows.stop)) for name in fields]

    def _read(self, name: str, rows: slice) -> np.ndarray:
        if name == "ids":
            return self._first_id + np.arange(rows.start, rows.stop)
        values = self._fields[name][rows].astype(float)
        return wrap(values, self.box_size) if name == "positions" else values

    def _share_out(self, distributed: bool) -> None:
        comm, positions = self._team.comm, self._fields["positions"]
        digest = xxhash.xxh3_64_intdigest(positions[:: len(positions) // 1000 + 1].tobytes())
        counts, digests = zip(*comm.allgather((len(positions), digest)), strict=True)
        if distributed:
            self._count, self._most, self._mine = sum(counts), max(counts), range(len(positions))
            self._first_id = 1 + sum(counts[: comm.rank])
            return
        if len({*counts}) > 1 or len({*digests}) > 1:
            raise InputError(
                "the ranks gave different catalogues. Give the whole one on every rank, or pass "
                "distributed=True if each has a part."
            )
        share = Slabs(len(positions), comm.size, comm.rank)
        self._count, self._most, self._first_id = share.size, share.thickest, 1
        self._mine = range(share.size)[share.local]


def _checked_fields(positions: Any, velocities: Any, weights: Any) -> dict[str, np.ndarray]:
    fields = {"positions": real_array("positions", positions, (-1, 3))}
    count = len(fields["positions"])
    fields["weights"] = np.broadcast_to(1.0, count)
    if velocities is not None:
        fields["velocities"] = real_array("velocities", velocities, (count, 3))
    if weights is not None:
        fields["weights"] = real_array("weights", weights, (count,))
    return fields
