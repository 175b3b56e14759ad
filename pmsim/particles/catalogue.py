"""A user's own points, such as galaxies, for any statistic."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from ..arguments import UserArray, number, real_array
from ..arguments.units import unit_of
from ..config.cosmology import Cosmology
from ..errors import InputError
from ..parallel.team import Team, warn
from .matter import Matter, range_warnings, wrap

CHUNK = 1 << 20  # points at a time


class Catalogue(Matter):
    """Your own points in a periodic box, such as galaxies. Every statistic takes them.

    The arrays are copied. A row is left out if it is masked in any array, or if its weight is
    False.

    Parameters
    ----------
    positions : array_like, shape (n, 3)
        Comoving positions in Mpc/h. They are wrapped into the box.
    box_size : float
        The edge of the box, in comoving Mpc/h.
    velocities : array_like, shape (n, 3), optional
        Peculiar velocities in km/s. They need a `redshift`.
    weights : array_like, shape (n,), optional
        The weight of each point, in any unit.
    redshift : float, optional
        The redshift of the points.
    cosmology : dict or config.cosmology, optional
        Keys of the table [cosmology]. Redshift space needs them above z = 0.
    distributed : bool, default False
        Whether each rank gives its own part of the points. Otherwise every rank gives them all.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.
    device : {"cpu", "gpu"}, default "cpu"
        Where statistics of these points are computed.
    precision : {"single", "double"}, default "single"
        The precision in which they are computed.

    Attributes
    ----------
    count : int
        The number of points on all ranks.
    shot_noise : float
        L³·Σw²/(Σw)² in (Mpc/h)³, for the box size L and the weights w.
    hubble_flow : float
        aH in km/s per comoving Mpc/h. In redshift space, a point moves by v/(aH).

    Examples
    --------
    >>> positions = np.random.default_rng(0).uniform(0, 100, (500, 3))
    >>> pmsim.Catalogue(positions, box_size=100)
    <Catalogue of 500 in 100 Mpc/h at z = 0>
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
        team = Team.for_analysis(comm, device, precision)
        self._team = team
        with team.comm.together():
            if velocities is not None and redshift is None:
                raise InputError("a catalogue with velocities needs its redshift.")
            self._redshift = number("redshift", 0 if redshift is None else redshift, 0)
            self._cosmology = None if cosmology is None else Cosmology.given(cosmology)
            # Beside a bare box_size, lengths without h may well be meant to have it.
            h = (
                self._cosmology.known.get("h")
                if self._cosmology and unit_of(box_size) is not None
                else None
            )
            self._box_size = _edge(box_size, h)
            scales = (h, 1 / (1 + self._redshift))
            given = {"positions": UserArray("positions", positions, (-1, 3), "Mpc/h", *scales)}
            count = len(given["positions"].values)
            if velocities is not None:
                given["velocities"] = UserArray(
                    "velocities", velocities, (count, 3), "km/s", *scales
                )
            if weights is not None:
                given["weights"] = UserArray("weights", weights, (count,), unit=None)
        first, rows = self._share(given["positions"].values, distributed)
        with team.comm.together():
            fields = _kept_rows(given, rows)
        self._hold(fields, first)
        self._normalise_weights()
        self._warn_of_range()

    def _hold(self, fields: dict[str, np.ndarray], rows_before: int) -> None:
        """Keep this rank's share.

        A point's ID is the number of its row among all ranks', from 1.
        """
        self._fields = fields
        self._first_id = rows_before + 1
        counts = self._team.comm.allgather(len(fields["positions"]))
        self._count = sum(counts)
        self._most = max(counts)
        self.has_velocities = "velocities" in fields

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
            yield [self._read(name, slice(start, start + CHUNK)) for name in fields]

    def _read(self, name: str, part: slice) -> np.ndarray:
        fields = self._fields
        rows = range(len(self._fields["positions"]))[part]
        if name == "ids":
            return self._first_id + (
                fields["rows"][part] if "rows" in fields else np.arange(rows.start, rows.stop)
            )
        values = fields[name][part].astype(float) if name in fields else np.ones(len(rows))
        return wrap(values, self.box_size) if name == "positions" else values

    def _share(self, positions: np.ndarray, distributed: bool) -> tuple[int, slice]:
        """How many rows come before this rank's, and which of the given ones those are."""
        comm = self._team.comm
        sample = positions[:: len(positions) // 1000 + 1]
        views = comm.allgather((len(positions), xxhash.xxh3_64_intdigest(sample.tobytes())))
        if not distributed:
            if len({*views}) > 1:
                raise InputError(
                    "the ranks gave different catalogues. Give the whole one on every rank, or "
                    "pass distributed=True if each has a part."
                )
            share = self._team.slabs(len(positions))
            return share.start, share.local
        filled = [view for view in views if view[0]]
        if len({*filled}) < len(filled):
            warn(
                comm,
                "several ranks gave the same points with distributed=True, so each counts several "
                "times. Give each rank its own part, or leave that argument out",
            )
        return sum(count for count, _ in views[: comm.rank]), slice(0, len(positions))

    def _normalise_weights(self) -> None:
        """Scale the weights, which in grams would overflow. Equal ones are as good as none."""
        if "weights" in self._fields:
            weights = self._fields.pop("weights").astype(float)
            extremes = [weights.max(initial=-np.inf), -weights.min(initial=np.inf)]
            high, minus_low = self._team.comm.max(extremes)
            if self._count and not high == -minus_low > 0:
                self.is_weighted = True
                self._fields["weights"] = np.ldexp(weights, -math.frexp(max(high, minus_low))[1])

    def _warn_of_range(self) -> None:
        comm = self._team.comm
        x = self._fields["positions"]
        sample = x[:: len(x) // CHUNK + 1].astype(float)
        high, low = (s * comm.max((s * sample).max(axis=0, initial=-np.inf)) for s in (1, -1))
        count = comm.sum(len(sample))
        if count:
            mean, square = comm.sum([sample.sum(axis=0), (sample**2).sum(axis=0)]) / count
            rms = np.sqrt(abs(square - mean**2))
            for warning in range_warnings(
                "the positions", low, high, rms, count, size=self._box_size
            ):
                warn(comm, warning)


def _edge(box_size: Any, h: float | None) -> float:
    """The box's edge, from one number or from a cube's three."""
    if isinstance(box_size, list | tuple | np.ndarray) and np.size(box_size) == 3:
        edges = real_array("box_size", value=box_size, shape=(3,), unit="Mpc/h", h=h)
        if np.ptp(edges) > 1e-6 * edges[0]:
            raise InputError(f"box_size = {edges.tolist()} is no cube, and pmsim takes only cubes.")
        box_size = edges[0]
    return number("box_size", value=box_size, least=1e-6, unit="Mpc/h", h=h)


def _kept_rows(given: dict[str, UserArray], share: slice) -> dict[str, np.ndarray]:
    """Copies. If any rows are left out, "rows" has the places of the others within the share."""
    hidden = [array.mask[share] for array in given.values() if array.mask is not None]
    if "weights" in given and given["weights"].values.dtype == bool:
        hidden.append(~given["weights"].values[share])
    if not hidden:
        return {name: array.take(share) for name, array in given.items()}
    rows = np.flatnonzero(~np.column_stack(hidden).any(axis=1))
    return {name: array.take(share.start + rows) for name, array in given.items()} | {"rows": rows}
