"""The base class of all that statistics measure: states, snapshots, halos and catalogues."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import instance
from ..backend import Array, ParticleSet
from ..config.cosmology import Cosmology
from ..cosmology.background import CRITICAL_DENSITY
from ..errors import InputError
from ..parallel.team import Team


class Matter(ABC):
    """Points in a periodic box, of which each rank has a share. Every method is collective."""

    is_weighted = False
    has_velocities = True
    smooth_share = 0.0  # of the mass, which is spread evenly and not carried by the points
    preset: str | None = None  # of the run that made them, if that is known
    force: str | None = None  # the method of the force that moved them last, or "none"
    resolves_halos: bool | None = None  # whether that force does
    is_sharpened = False  # whether that is a mesh force which was sharpened as halos formed
    linear_table: np.ndarray | None = None  # the linear P today at TABLED_K, if that is known

    @property
    @abstractmethod
    def team(self) -> Team: ...

    @property
    @abstractmethod
    def box_size(self) -> float:
        """The edge of the box, in Mpc/h."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of points on all ranks."""

    @property
    @abstractmethod
    def redshift(self) -> float: ...

    @property
    @abstractmethod
    def cosmology(self) -> Cosmology:
        """The parameters of the universe. Raises `InputError` if it is unknown."""

    @abstractmethod
    def chunks(self, *fields: str) -> Iterator[list[np.ndarray]]:
        """This rank's share, in pieces on the host. All ranks get as many, and at least one.

        The fields are "positions" (n, 3; in [0, box_size) Mpc/h), "velocities" (n, 3; peculiar
        km/s), "weights" (n,) and "ids" (n,).
        """

    def __repr__(self) -> str:
        where = f"{self.box_size:g} Mpc/h at z = {self.redshift:.4g}"
        return f"<{type(self).__name__} of {self.count} in {where}>"

    @property
    def particle_mass(self) -> float:
        """The mass of one point in Msun/h, if these points are all the cold matter."""
        density = 1e10 * CRITICAL_DENSITY * self.cosmology.background.omega_cb
        return density * self.box_size**3 / self.count

    @property
    def origin(self) -> dict[str, Any]:
        """What is known of the preset, the force and the particle mass, for headers (internal)."""
        facts: dict[str, Any] = {"preset": self.preset, "force": self.force}
        with suppress(InputError):  # the cosmology may be unknown
            facts["particle_mass"] = None if self.is_weighted else self.particle_mass
        return {name: value for name, value in facts.items() if value}

    @property
    def hubble_flow(self) -> float:
        """aH, in km/s for each comoving Mpc/h."""
        a = 1 / (1 + self.redshift)
        return 100.0 if a == 1 else 100 * a * self.cosmology.background.hubble(a)

    @property
    def total_weight(self) -> float:
        return self._weight_sums[0] if self.is_weighted else self.count

    @property
    def shot_noise(self) -> float:
        """L³·Σw²/(Σw)², in (Mpc/h)³."""
        squares = self._weight_sums[1] if self.is_weighted else self.count
        return self.box_size**3 * squares / self.total_weight**2

    def make_room(self, line_of_sight: int | None = None) -> None:  # noqa: B027
        """Free what is kept only for speed, but for the velocities along that axis (internal)."""

    def particle_sets(
        self, resample: int = 1, line_of_sight: int | None = None, momentum: int | None = None
    ) -> Iterator[ParticleSet]:
        """The points for a deposit, in redshift space if `line_of_sight` is an axis.

        If `momentum` is an axis, the weights are multiplied by the velocity along it.
        """
        if resample > 1:
            raise InputError("only particles that began on a lattice can be resampled.")
        backend = self.team.backend
        fields = ["positions", "weights"]
        if line_of_sight is not None or momentum is not None:
            fields.append("velocities")
        flow = self.hubble_flow if line_of_sight is not None else 1.0
        for positions, weights, *rest in self.chunks(*fields):
            columns = positions.T.copy()
            if line_of_sight is not None:
                columns[line_of_sight] += rest[0][:, line_of_sight] / flow
            if momentum is not None:
                weights = weights * rest[0][:, momentum]
            needed = self.is_weighted or momentum is not None
            masses = backend.from_host(weights, backend.real) if needed else None
            yield ParticleSet.of_points(
                backend.from_host(columns, np.float64), self.box_size, masses
            )

    def components(self, field: str) -> Iterator[Array]:
        """Yield this rank's "ids", or each axis of its "velocities", on the device (internal)."""
        chunks = [np.atleast_2d(values.T) for (values,) in self.chunks(field)]
        for pieces in zip(*chunks, strict=True):
            yield self.team.backend.from_host(np.concatenate(pieces), pieces[0].dtype)

    def selected(self, field: str, index: Array) -> np.ndarray:
        """The "positions" or "velocities" (n, 3) of some of this rank's points (internal).

        Their `index` rises, and is on the device.
        """
        index = self.team.backend.to_host(index)
        pieces = []
        start = 0
        for (values,) in self.chunks(field):
            first, last = np.searchsorted(index, [start, start + len(values)])
            pieces.append(values[index[first:last] - start])
            start += len(values)
        return np.concatenate(pieces)

    @cached_property
    def _weight_sums(self) -> list[float]:
        """The sums of w, w² and |w|."""
        mine = [(w.sum(), (w * w).sum(), abs(w).sum()) for (w,) in self.chunks("weights")]
        return self.team.comm.sum(np.sum(mine, axis=0, dtype=float)).tolist()


def require_matter(name: str, value: Any) -> None:
    wanted = "a state (simulation.state), a snapshot (open_snapshot(path)), halos or a Catalogue"
    instance(name, value, Matter, wanted)
    if not value.count:
        raise InputError(f"{name} has no points, so there is nothing to measure.")
    if value.is_weighted and value.total_weight <= 1e-6 * value._weight_sums[2]:
        raise InputError(
            f"the weights of {name} sum to zero or less, so it has no mean density. Give weights "
            "with a positive sum."
        )


def range_warnings(name: str, low: Any, high: Any, rms: Any, count: int, size: float) -> list[str]:
    """Warn if positions with these extremes and rms about their mean cannot be the box's.

    Those that are centred on zero, not yet wrapped, or in one clump elsewhere are in order.
    """
    span = np.max(high - low)
    farthest = max(np.max(high), -np.min(low))
    overflow = span > 1.3 * size and np.mean(rms) > 0.36 * size  # an even spread has 0.29
    in_a_corner = count >= 100 and 0.9 * farthest < span < 0.8 * size
    warning = (
        f"{name} run from {np.min(low):.4g} to {np.max(high):.4g} Mpc/h, but the box is {size:g} "
        "Mpc/h wide. Check that both are in the same unit"
    )
    return [warning] if overflow or in_a_corner else []


def wrap(positions: np.ndarray, period: float) -> np.ndarray:
    """Bring positions into [0, period), in place. Rounding must not leave one on the far edge."""
    positions -= period * np.floor(positions / period)
    positions[(positions >= period) | (positions < 0)] = 0
    return positions
