"""Find halos: measure the mass, centre and velocity of each friends-of-friends group."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..backend import Array
from ..config.presets import SHARPENED_LINK, STANDARD_LINK
from ..config.tables import HaloFinder
from ..cosmology.background import CRITICAL_DENSITY
from ..errors import InputError
from ..parallel.route import places_across, sort_across
from ..parallel.team import warn
from ..particles.matter import Matter, require_matter, wrap
from ..particles.state import State
from ..snapshots.snapshot import UNRELATED
from .catalogue import Halos
from .corrected_mass import mass_correction
from .groups import Groups
from .parents import find_parents
from .sample import sample_of
from .spheres import measure_spheres
from .structure import columns_of, measure_structure
from .subsample import is_chosen, take_subsample
from .thresholds import require_thresholds, thresholds

SPANNING = 0.4  # of the box: a group that reaches so far from its anchor has percolated
PUFFY = 0.4  # a median share of the members in the core, which is 0.7 for an N-body force
TOO_LOW = (
    "a force from a mesh alone leaves halos no core, so their spherical masses would be up to 70% "
    'too low. Use preset = "nbody", or leave out halos.overdensities'
)


def find_halos(
    matter: Matter,
    *,
    linking_length: float | None = None,
    min_members: int = 20,
    member_ids: bool = False,
    overdensities: Sequence[str] = (),
    subsample: float = 0.0,
    correct_masses: bool = True,
    min_mass: float | None = None,
    number_density: float | None = None,
) -> Halos:
    """Find the halos of some particles, by friends of friends.

    Every rank gets the whole catalogue, although no rank holds all the particles.

    Parameters
    ----------
    matter : State, Snapshot or Catalogue
        Particles of equal mass.
    linking_length : float, optional
        The linking length, in mean spacings. The default is 0.2, or 0.18 for the preset `pm`.
    min_members : int, default 20
        The number of particles in the smallest halo that is kept.
    member_ids : bool, default False
        Whether to list the IDs of each halo's particles.
    overdensities : list of {"200c", "200m", "500c", "vir"}, optional
        The spherical masses to measure, with their radii and a concentration. They need particles
        from the preset `nbody` or from another N-body code.
    subsample : float, default 0
        The share of all particles that the catalogue keeps, with their positions and velocities.
    correct_masses : bool, default True
        Whether `mass_corrected` is corrected for the finite number of particles.
    min_mass : float, optional
        Keep only the halos from this corrected mass on, in Msun/h.
    number_density : float, optional
        Keep only the heaviest halos, up to this number density in (h/Mpc)³.

    Returns
    -------
    Halos
        The catalogue, with the largest halo first.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 64, "particles": 32})
    >>> state = pmsim.Simulation(config).run()
    >>> halos = pmsim.find_halos(state)
    >>> print(halos.members.min() >= 20, halos.position.shape == (len(halos), 3))
    True True
    """
    require_matter("matter", matter)
    settings = settings_for(
        matter,
        {
            "linking_length": linking_length,
            "min_members": min_members,
            "member_ids": member_ids,
            "overdensities": overdensities,
            "subsample": subsample,
            "correct_masses": correct_masses,
            "min_mass": min_mass,
            "number_density": number_density,
        },
    )
    sample = sample_of(share_of_halos(matter, settings), settings, matter.particle_mass)
    if sample.fault:
        raise InputError(f"{sample.fault}.")
    return sample.halos.whole()


def settings_for(matter: Matter, values: dict[str, Any]) -> HaloFinder:
    """The finder's settings. Without a linking length, they have the one that suits the force."""
    if values["linking_length"] is None:
        values = values | {
            "linking_length": SHARPENED_LINK if matter.is_sharpened else STANDARD_LINK
        }
    return HaloFinder.of(values)


def share_of_halos(matter: Matter, settings: HaloFinder, is_checked: bool = False) -> Halos:
    """The halos, of which each rank gets some consecutive ones.

    `is_checked` means that the caller has seen to it that the force suits spherical masses.
    """
    require_matter("matter", matter)
    if matter.is_weighted:
        raise InputError(
            f"friends of friends needs equal masses, but {matter} has unequal ones. Of a snapshot, "
            "take the dark matter alone: --types 1, or types=1 in open_snapshot."
        )
    team = matter.team
    cosmology = matter.cosmology
    require_thresholds(settings.overdensities, cosmology.background, 1 / (1 + matter.redshift))
    with team.timed("halos"):
        team.release()
        columns, lists = _measured(matter, settings)
        team.release()
        keys = np.stack([-columns["members"], columns["first_id"]], axis=1)
        in_order = sort_across(team.comm, keys, *columns.values())[1:]
        columns = dict(zip(columns, in_order, strict=True))
        columns["mass"] = matter.particle_mass * columns["members"]
        if settings.overdensities:
            _check_cores(matter, columns.pop("core"), is_checked)
            columns |= _hierarchy(matter, columns, settings.overdensities)
    return Halos(
        columns | lists,
        team=team,
        box_size=matter.box_size,
        redshift=matter.redshift,
        cosmology=cosmology,
        settings=settings,
        distributed=True,
        correction=mass_correction(settings, matter.resolves_halos, matter.is_sharpened),
        origin=matter.origin,
    )


def _measured(matter: Matter, settings: HaloFinder) -> tuple[dict[str, np.ndarray], ...]:
    """The columns of this rank's own halos, and its share of the sorted lists of particles."""
    has_spheres = bool(settings.overdensities)
    groups = Groups(matter, settings.linking_length, settings.min_members, lists_all=has_spheres)
    comm = matter.team.comm
    sums = _Sums(matter, groups)
    lists = {}
    columns = sums.columns()
    if comm.any(bool(sums.spans_the_box.any())):
        warn(
            comm,
            f"the linking length {settings.linking_length:g} percolates: a group spans the box, so "
            "its centre means nothing. Lower linking_length.",
        )
    if settings.member_ids or settings.subsample:
        rows = places_across(comm, np.stack([-columns["members"], columns["first_id"]], axis=1))
    if settings.member_ids:
        lists["member_ids"] = sums.sorted_ids(rows)
    if settings.subsample:
        columns["subsample_count"] = sums.count_chosen(settings.subsample)
        lists |= take_subsample(matter, groups, rows, settings.subsample)
    del sums
    if settings.overdensities:
        matter.team.release()
        columns |= measure_spheres(matter, groups, columns["members"], settings)
    return columns, lists


def _hierarchy(
    matter: Matter, columns: dict[str, np.ndarray], names: Sequence[str]
) -> dict[str, np.ndarray]:
    """Each halo's ID and parent, by the widest of the spheres that were asked for."""
    comm = matter.team.comm
    count = len(columns["mass"])
    densities = thresholds(matter.cosmology.background, 1 / (1 + matter.redshift))
    radii = columns[f"r{min(names, key=densities.__getitem__)}"]
    ids = np.arange(count)
    ids += comm.sum_before(count)
    in_boxes = columns["centre"] / matter.box_size, radii / matter.box_size
    return {"id": ids, "parent": find_parents(comm, ids, *in_boxes)}


def _check_cores(matter: Matter, cores: np.ndarray, is_checked: bool) -> None:
    """Refuse the spheres of a mesh force. Of another code's particles, only warn."""
    comm = matter.team.comm
    puffy, count = comm.sum([(cores < PUFFY).sum(), len(cores)])
    if matter.resolves_halos is False and count and not is_checked:
        raise InputError(f"{TOO_LOW}.")
    if matter.resolves_halos is None and not is_checked and puffy > max(0.6 * count, 3):
        warn(
            comm,
            "these halos lack dense cores, as those of a PM code do. Their spherical masses are "
            'then up to 70% lower than those of preset = "nbody"',
        )
    cold = 1e10 * CRITICAL_DENSITY * matter.cosmology.background.omega_cb * matter.box_size**3
    share = matter.particle_mass * matter.count / cold
    if share < 0.95:
        warn(
            comm,
            f"these particles carry {share:.0%} of the matter, and only they count towards a "
            "sphere's density. So spherical masses are lower than those of all the matter",
        )


class _Sums:
    """Sums over the members of each halo, at the halo's owner rank."""

    def __init__(self, matter: Matter, groups: Groups) -> None:
        self._matter = matter
        self._groups = groups
        self._comm = matter.team.comm
        self._tally = groups.tally
        self._bring = groups.domain.bringer(groups.members)
        self._counts = groups.count()
        (self._ids,) = self._of_members("ids")
        self._first_ids = groups.least(self._ids)
        self.spans_the_box = np.zeros(len(self._counts), bool)

    def columns(self) -> dict[str, np.ndarray]:
        position = self._centres()
        velocity, dispersion = self._motions()
        # A group that has percolated is no halo, and might not fit on one rank.
        structure = measure_structure(self._matter, self._groups, self._ids, self.spans_the_box)
        return {
            "members": self._counts,
            "position": position,
            "velocity": velocity,
            "velocity_dispersion": dispersion,
            "lagrangian_position": self._lagrangian_centres(position),
            "first_id": self._first_ids,
            **columns_of(structure),
        }

    def sorted_ids(self, rows: np.ndarray) -> np.ndarray:
        """This rank's share of the members' IDs, halo after halo in the order of their `rows`."""
        columns = self._groups.for_members(rows), self._ids
        keys = np.column_stack(list(map(self._matter.team.backend.to_host, columns)))
        return sort_across(self._comm, keys)[0][:, -1]

    def count_chosen(self, share: float) -> np.ndarray:
        """Count each halo's members in a subsample."""
        return self._groups.count(is_chosen(self._ids, share))

    def _of_members(self, field: str) -> Iterator[Array]:
        """The components of a field, for this rank's members."""
        return map(self._bring, self._matter.components(field))

    def _mean(self, values: Array) -> np.ndarray:
        return self._groups.sum(values) / self._counts

    def _centres(self) -> np.ndarray:
        groups = self._groups
        centres = []
        for axis, anchors in enumerate(groups.anchors.T):
            offsets = groups.offsets(axis)
            self.spans_the_box |= groups.count(abs(offsets) > SPANNING) > 0
            centres.append(
                self._tally.combine(anchors, np.maximum) * 2.0**-64 + self._mean(offsets)
            )
        return wrap(np.stack(centres, axis=1) * self._matter.box_size, self._matter.box_size)

    def _motions(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean velocity, and the rms about it along one axis."""
        if not self._matter.has_velocities:
            return np.full((len(self._counts), 3), np.nan), np.full(len(self._counts), np.nan)
        means = []
        variance = np.zeros(len(self._counts))
        for velocities in self._of_members("velocities"):
            means.append(self._mean(velocities))
            variance += self._mean((velocities - self._groups.for_members(means[-1])) ** 2)
        return np.stack(means, axis=1), np.sqrt(variance / 3)

    def _lagrangian_centres(self, centres: np.ndarray) -> np.ndarray:
        """The mean of the members' lattice sites, or NaN if their IDs do not name sites."""
        matter = self._matter
        side = round(self._matter.count ** (1 / 3))
        is_state = isinstance(matter, State)
        lowest = 1 if is_state else min(ids.min(initial=1) for (ids,) in matter.chunks("ids"))
        sites = self._ids + int(self._comm.max(-lowest))
        if self._comm.any(side**3 != matter.count or bool((sites >= matter.count).any())):
            return np.full_like(centres, np.nan)
        result = centres / matter.box_size
        squares = np.zeros(3)
        for axis in (2, 1, 0):
            offsets = sites % side / side - self._groups.for_members(result[:, axis])
            offsets -= offsets.round()
            sites //= side
            result[:, axis] += self._mean(offsets)
            squares[axis] = float((offsets * offsets).sum())
        limit = UNRELATED**2 * self._comm.sum(len(sites))
        if not is_state and self._comm.sum(squares).max() > limit:
            return np.full_like(centres, np.nan)
        return wrap(result * matter.box_size, matter.box_size)
