"""From groups to halos: their masses, centres and velocities."""

import numpy as np

from ..config.tables import HaloFinder
from ..errors import InputError
from ..parallel.route import Tally, sort_across
from ..parallel.team import warn
from ..particles.matter import Matter, require_matter, wrap
from ..particles.state import State
from ..snapshots.snapshot import UNRELATED
from .catalogue import Halos
from .groups import Groups

SPANNING = 0.4  # of the box: a group that reaches so far from its anchor has percolated


def find_halos(
    matter: Matter, *, linking_length: float = 0.2, min_members: int = 20, member_ids: bool = False
) -> Halos:
    """Friends-of-friends halos, largest first. `linking_length` is in mean spacings.

    Every rank gets the whole catalogue, though none holds all the particles.
    """
    given = {"linking_length": linking_length, "min_members": min_members, "member_ids": member_ids}
    return share_of_halos(matter, HaloFinder.of(given)).whole()


def share_of_halos(matter: Matter, settings: HaloFinder) -> Halos:
    """The halos, of which each rank gets some consecutive ones."""
    require_matter("matter", matter)
    if matter.is_weighted:
        raise InputError(
            f"friends of friends needs equal masses, but {matter} has unequal ones. Of a snapshot, "
            "take the dark matter alone: --types 1, or types=1 in open_snapshot."
        )
    mass, team = matter.particle_mass, matter.team
    with team.timed("halos"):
        team.release()
        sums = _Sums(matter, Groups(matter, settings.linking_length, settings.min_members))
        columns = sums.columns()
        keys = np.stack([-columns["members"], columns["first_id"]], axis=1)
        columns = dict(
            zip(columns, sort_across(team.comm, keys, *columns.values())[1:], strict=True)
        )
        columns["mass"] = mass * columns["members"]
        if settings.member_ids:
            columns["member_ids"] = sums.sorted_ids(keys)
    if team.comm.any(sums.spans_the_box):
        warn(
            team.comm,
            f"the linking length {settings.linking_length:g} percolates: a group spans the box, so "
            "its centre means nothing. Lower linking_length.",
        )
    del sums
    team.release()
    return Halos(columns, team, matter.box_size, matter.redshift, matter.cosmology, settings, True)


class _Sums:
    """Sums over the members of each halo, at the halo's home rank."""

    def __init__(self, matter: Matter, groups: Groups) -> None:
        self._matter, self._groups, self._comm = matter, groups, matter.team.comm
        self._tally = Tally(self._comm, groups.labels)
        self._counts = self._tally.combine(np.bincount(groups.part, minlength=len(groups.labels)))
        (self._ids,) = self._of_members("ids")
        self._first_ids = np.full(len(groups.labels), np.iinfo(np.int64).max)
        np.minimum.at(self._first_ids, groups.part, self._ids)
        self._first_ids = self._tally.combine(self._first_ids, np.minimum)
        self.spans_the_box = False

    def columns(self) -> dict[str, np.ndarray]:
        position, (velocity, dispersion) = self._centres(), self._motions()
        return {
            "members": self._counts,
            "position": position,
            "velocity": velocity,
            "velocity_dispersion": dispersion,
            "lagrangian_position": self._lagrangian_centres(position),
            "first_id": self._first_ids,
        }

    def sorted_ids(self, keys: np.ndarray) -> np.ndarray:
        """This rank's share of the members' IDs, halo after halo in the order of their keys."""
        rows = np.column_stack([self._tally.tell(keys)[self._groups.part], self._ids])
        return sort_across(self._comm, rows)[0][:, -1]

    def _of_members(self, field: str) -> list[np.ndarray]:
        """Each component of a field, for this rank's members."""
        given = np.concatenate([values.T for (values,) in self._matter.chunks(field)], axis=-1)
        bring = self._groups.domain.bring
        return [
            bring(np.array(row, ndmin=2))[0][self._groups.members] for row in np.atleast_2d(given)
        ]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._groups.part, values, len(self._groups.labels))
        return self._tally.combine(sums) / self._counts

    def _centres(self) -> np.ndarray:
        groups, centres = self._groups, []
        for along, anchors in zip(groups.domain.cells.positions, groups.anchors.T, strict=True):
            offsets = (along[groups.members] - anchors[groups.part]).view(np.int64) * 2.0**-64
            self.spans_the_box |= bool(abs(offsets).max(initial=0) > SPANNING)
            centres.append(
                self._tally.combine(anchors, np.maximum) * 2.0**-64 + self._mean(offsets)
            )
        return wrap(np.stack(centres, axis=1) * self._matter.box_size, self._matter.box_size)

    def _motions(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean velocity, and the rms about it along one axis."""
        if not self._matter.has_velocities:
            return np.full((len(self._counts), 3), np.nan), np.full(len(self._counts), np.nan)
        means, variance = [], np.zeros(len(self._counts))
        for velocities in self._of_members("velocities"):
            means.append(self._mean(velocities))
            variance += self._mean(
                (velocities - self._tally.tell(means[-1])[self._groups.part]) ** 2
            )
        return np.stack(means, axis=1), np.sqrt(variance / 3)

    def _lagrangian_centres(self, centres: np.ndarray) -> np.ndarray:
        """The mean of the members' lattice sites, or NaN if their IDs do not name sites."""
        matter, side = self._matter, round(self._matter.count ** (1 / 3))
        is_state = isinstance(matter, State)
        lowest = 1 if is_state else min(ids.min(initial=1) for (ids,) in matter.chunks("ids"))
        sites = self._ids + int(self._comm.max(-lowest))
        if self._comm.any(side**3 != matter.count or sites.max(initial=0) >= matter.count):
            return np.full_like(centres, np.nan)
        result, squares = centres / matter.box_size, np.zeros(3)
        for axis in (2, 1, 0):
            sites, index = np.divmod(sites, side)
            offsets = index / side - self._tally.tell(result[:, axis])[self._groups.part]
            offsets -= np.rint(offsets)
            result[:, axis] += self._mean(offsets)
            squares[axis] = np.square(offsets).sum()
        limit = UNRELATED**2 * self._comm.sum(len(sites))
        if not is_state and self._comm.sum(squares).max() > limit:
            return np.full_like(centres, np.nan)
        return wrap(result * matter.box_size, matter.box_size)
