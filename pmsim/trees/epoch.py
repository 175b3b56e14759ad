"""The halos at the end of one step, with a look-up from any particle to its halo."""

import numpy as np

from ..backend import Array
from ..backend.operands import PERCENTILES, Structure, ranks_of_radii
from ..config.schema import Config
from ..config.tables import HaloFinder
from ..halos.corrected_mass import corrected, mass_correction
from ..halos.groups import Groups
from ..halos.spheres import G
from ..halos.structure import measure_structure
from ..halos.thresholds import thresholds
from ..parallel.route import Route
from ..particles.state import State
from .tracks import OF_ITS_HALO

FOUND_FROM = 10  # members: tracks begin well below the mass from which they are listed
GHOST_PLANES = np.dtype([*OF_ITS_HALO, ("first_id", "i8"), ("r50", "f4")])


def found_from(config: Config) -> int:
    """The members of the smallest halo that is followed."""
    return min(FOUND_FROM, config.trees.min_members)


class Epoch:
    """`halos` are this rank's. All ranks' are numbered in rank order, and ours from `first` on.

    `numbers` holds the halo of each of the state's particles, or −1, on their device.
    """

    def __init__(self, state: State, config: Config) -> None:
        self.state = state
        settings = config.halos
        comm = state.team.comm
        groups = Groups(state, settings.linking_length, found_from(config))
        (ids,) = map(groups.domain.bringer(groups.members), state.components("ids"))
        structure = measure_structure(state, groups, ids)
        self.halos = self._table(structure, groups.count(), settings)
        self.halos["first_id"] = groups.least(ids)
        self._ends = np.cumsum(comm.allgather(len(self.halos)))
        self.first = int(self._ends[comm.rank]) - len(self.halos)
        self.numbers = self._number_particles(groups, ids)

    def rank_of(self, numbers: np.ndarray) -> np.ndarray:
        """The ranks that hold these halos."""
        return np.searchsorted(self._ends, numbers, "right")

    def read(self, values: Array, ids: np.ndarray) -> np.ndarray:
        """One value for each of the state's particles, at the particles with these IDs."""
        route, index = self._ask_for(ids.ravel())
        return route.answer(self.state.team.backend.to_host(values[index])).reshape(ids.shape)

    def locate(self, ids: np.ndarray) -> list[np.ndarray]:
        """The positions and the velocities of the particles with these IDs."""
        route, index = self._ask_for(ids)
        return [route.answer(self.state.selected(f, index)) for f in ("positions", "velocities")]

    def _ask_for(self, ids: np.ndarray) -> tuple[Route, Array]:
        """The route to the particles' ranks, and the places of those that are asked for here."""
        state = self.state
        route = self._route_to(ids)
        return route, state.team.backend.from_host(route.send(ids) - self._first_id, np.int64)

    def _route_to(self, ids: np.ndarray) -> Route:
        lattice = self.state.lattice
        return Route(lattice.team.comm, lattice.slabs.owners[(ids - 1) // lattice.side**2])

    @property
    def _first_id(self) -> int:
        return 1 + self.state.local_planes.start * self.state.lattice.side**2

    def _number_particles(self, groups: Groups, ids: Array) -> Array:
        """Tell each member's own rank of its halo. Most members are on that rank already."""
        backend = self.state.team.backend
        kind = np.int32 if self._ends[-1] < 2**31 else np.int64
        numbers = backend.xp.empty(self.state.psi[0].size, kind)
        numbers.fill(-1)
        halos = groups.for_members(self.first + np.arange(len(self.halos), dtype=kind))
        index = ids - self._first_id
        is_ours = (index >= 0) & (index < len(numbers))
        backend.put(halos[is_ours], index[is_ours], numbers)
        ghosts = backend.xp.flatnonzero(~is_ours)
        route, places = self._ask_for(backend.to_host(ids[ghosts]))
        arrived = route.send(backend.to_host(halos[ghosts]))
        backend.put(backend.from_host(arrived, kind), places, numbers)
        return numbers

    def _table(self, structure: Structure, members: np.ndarray, settings: HaloFinder) -> np.ndarray:
        state = self.state
        correction = mass_correction(settings, resolves_halos=True, is_sharpened=False)
        enclosed = state.particle_mass * ranks_of_radii(members)
        radii = np.maximum(structure.radii, 1e-3 * state.lattice.spacing)
        halos = np.zeros(len(members), GHOST_PLANES)
        halos["tracers"] = structure.tracers
        halos["position"] = structure.centre
        halos["velocity"] = structure.velocity
        halos["spin"] = structure.spin
        halos["dispersion"] = structure.dispersion
        halos["members"] = members
        halos["m_own"] = state.particle_mass * corrected(members, correction)
        halos["m200c"] = _mass_at(thresholds(state.background, state.a)["200c"], enclosed, radii)
        halos["v_own"] = np.sqrt(G * (enclosed / radii).max(axis=1) / state.a)
        halos["r50"] = radii[:, PERCENTILES.index(50)]
        return halos


def _mass_at(density: float, enclosed: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The members' mass within a sphere of that mean density, from that within a few radii.

    Between two radii the mass is a power of the density, and inside the first it rises as r.
    """
    excess = np.log(enclosed / (4 / 3 * np.pi * radii**3 * density))
    logs = np.log(enclosed)
    outer = (np.minimum.accumulate(excess, axis=1) > 0).sum(axis=1)
    rows = np.arange(len(outer))
    inside, outside = (np.clip(n, 0, radii.shape[1] - 1) for n in (outer - 1, outer))
    share = excess[rows, inside] / np.maximum(excess[rows, inside] - excess[rows, outside], 1e-30)
    between = logs[rows, inside] + share * (logs[rows, outside] - logs[rows, inside])
    return np.exp(np.where(outer, between, logs[:, 0] + excess[:, 0] / 2))
