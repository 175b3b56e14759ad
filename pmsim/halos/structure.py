"""Measure each halo's inner centre, radii, axes and spin from its own members."""

from collections.abc import Iterable

import numpy as np

from ..backend import Array
from ..backend.operands import PERCENTILES, Members, Structure
from ..parallel.route import Route
from ..particles.matter import Matter, wrap
from .groups import Groups


class Gathering:
    """Brings the members of each group to its owner rank, and lists them group after group.

    Most are there already, and stay on their device. The groups that `is_left_out` marks get none.
    """

    def __init__(self, groups: Groups, is_left_out: np.ndarray | None = None) -> None:
        team = groups.domain.team
        self._backend = team.backend
        tally = groups.tally
        numbers = np.arange(len(tally.labels), dtype=np.int32)
        if is_left_out is not None:
            numbers[is_left_out] = -1
        of_parts = tally.tell(numbers)
        is_away = (tally.owners != team.comm.rank) & (of_parts >= 0)
        self._away = team.backend.xp.flatnonzero(groups.spread(is_away))
        self._route = Route(team.comm, tally.owners[team.backend.to_host(groups.part[self._away])])
        keys = self._with_arrivals(groups.spread(of_parts))
        keys[self._away] = -1
        self._order, self.starts = team.backend.sort_by_key(keys, len(numbers))

    def listed(self, columns: Iterable[Array], count: int, dtype: type) -> Array:
        """So many values of each member, in the order of the list: (count, members)."""
        result = self._backend.xp.empty((count, len(self._order)), dtype)
        for values, row in zip(columns, result, strict=True):
            self._backend.take(self._with_arrivals(values.astype(dtype)), self._order, row)
        return result

    def _with_arrivals(self, values: Array) -> Array:
        backend = self._backend
        arrived = self._route.send(backend.to_host(values[self._away]))
        if not len(arrived):
            return values
        return backend.xp.concatenate([values, backend.from_host(arrived, arrived.dtype)])


def measure_structure(
    matter: Matter, groups: Groups, ids: Array, is_left_out: np.ndarray | None = None
) -> Structure:
    """The structure of this rank's own groups, in Mpc/h and km/s. `ids` are the members'.

    The centres are positions in the box. Groups that are left out get NaN.
    """
    backend = matter.team.backend
    gathering = Gathering(groups, is_left_out)
    offsets = gathering.listed(map(groups.offsets, range(3)), 3, np.float32)
    if matter.has_velocities:
        bring = groups.domain.bringer(groups.members)
        velocities = gathering.listed(map(bring, matter.components("velocities")), 3, np.float32)
    else:
        velocities = backend.xp.zeros(offsets.shape, np.float32)
    (listed_ids,) = gathering.listed([ids], 1, np.int64)
    found = backend.measure_structure(Members(gathering.starts, offsets, velocities, listed_ids))
    size = matter.box_size
    anchors = groups.tally.combine(groups.anchors, np.maximum) * 2.0**-64
    known = 1.0 if matter.has_velocities else np.nan
    return found._replace(
        centre=wrap((anchors + found.centre) * size, size),
        velocity=known * found.velocity,
        radii=size * found.radii,
        spin=known * size * found.spin,
        inertia=size**2 * found.inertia,
    )


def columns_of(structure: Structure) -> dict[str, np.ndarray]:
    """The columns of a halo file. An axis points the way in which its largest component rises."""
    tensors = np.nan_to_num(structure.inertia)[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2]]]
    squares, axes = np.linalg.eigh(tensors)
    largest = np.take_along_axis(axes, abs(axes).argmax(axis=1, keepdims=True), axis=1)
    known = np.where(np.isnan(structure.inertia[:, :1]), np.nan, 1.0)
    axes *= np.sign(largest) * known[:, None]
    return {
        "inner_position": structure.centre,
        "inner_velocity": structure.velocity,
        **{f"r{percent}": structure.radii[:, n] for n, percent in enumerate(PERCENTILES)},
        "angular_momentum": structure.spin,
        "axis_lengths": known * np.sqrt(np.maximum(squares[:, ::-1], 0)),
        "major_axis": axes[:, :, 2],
        "minor_axis": axes[:, :, 0],
    }
