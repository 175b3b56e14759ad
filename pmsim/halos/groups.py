"""Link particles into friends-of-friends groups (Davis et al. 1985) across the ranks.

Each rank links the particles of its own domain, and then the ranks merge their labels.
"""

import math

import numpy as np

from ..backend import Array
from ..backend.operands import Linking
from ..domain.domain import Domain
from ..mesh.sizes import Sizes
from ..parallel.route import Route, Tally
from ..particles.matter import Matter

MOST_CELLS = 24  # for each spacing, or the index of columns would outgrow the particles


class Groups:
    """This rank's parts of the groups of at least `least` particles. A group may have many parts.

    `members` are places in the domain's list, and `part` is the part of each. They are arrays of
    the back end, like all that is known of each member. What is known of a part is on the host:
    `labels` names its group, and `anchors` (parts, 3) is the fixed-point position of one particle,
    the same for all parts of a group and on any number of ranks. `tally` gives each group an owner.
    """

    def __init__(
        self, matter: Matter, linking_length: float, least: int, lists_all: bool = False
    ) -> None:
        """Unless the domain `lists_all` particles, it leaves out many that have no friend."""
        team = matter.team
        backend = team.backend
        length = linking_length / matter.count ** (1 / 3)  # in boxes
        side, reach, cliques = _grid(linking_length, matter.count)
        lone_beyond = None if lists_all or least == 1 else 1.0001 * length + 2.0**-30
        domain = Domain(team, matter.particle_sets(), 8, (side, side), reach, lone_beyond)
        self.domain = domain
        cells = domain.cells
        self._comm = team.comm
        self._backend = backend
        linking = Linking(
            (length * 2**64) ** 2, np.uint64(min(1.0001 * length, 0.5) * 2**64), reach, cliques
        )
        roots = backend.link_friends(cells, domain.order, linking)
        team.release()

        self._layer_starts = backend.to_host(cells.starts[::side])
        self._own = int(self._layer_starts[cells.own[1] - cells.own[0]])
        self._border = self._near_other_ranks(reach)
        self._number_parts(roots, least)
        del roots
        index = domain.bringer(self.members)(
            int(team.comm.sum_before(domain.given)) + backend.xp.arange(domain.given)
        )
        self.labels = backend.least_by(self.part, index, self._parts)
        self._merge_labels(index)
        owners = self._keep_large(index, least)
        self.tally = Tally(team.comm, self.labels, owners)

    @staticmethod
    def memory(sizes: Sizes, linking_length: float) -> float:
        """The device's bytes for positions before and after sorting, keys, order and columns."""
        side, reach, _ = _grid(linking_length, sizes.side**3)
        listed, handled = Domain.population(sizes, side, reach)
        return 36 * (listed + handled) + 12 * side**2 * listed / sizes.side**3

    @staticmethod
    def items(sizes: Sizes, linking_length: float) -> float:
        """The particles or the columns of cells that a rank lists, whichever are more."""
        side, reach, _ = _grid(linking_length, sizes.side**3)
        return Domain.items(sizes, (side, side), reach)

    def offsets(self, axis: int) -> Array:
        """The offsets of the members from their anchors, in boxes."""
        along = self.domain.cells.positions[axis][self.members]
        along -= self.spread(self.anchors[:, axis])
        return along.view(np.int64) * 2.0**-64

    def count(self, chosen: Array = slice(None)) -> np.ndarray:
        """The number of each owned group's members, or of those that a mask chooses."""
        return self.tally.combine(self._count(self.part[chosen], len(self.labels)))

    def sum(self, values: Array) -> np.ndarray:
        """The sum of a value of each member over each owned group."""
        return self.tally.combine(self._backend.sums_by(self.part, values, len(self.labels)))

    def least(self, values: Array) -> np.ndarray:
        """The least of an int64 value of each member in each owned group."""
        least = self._backend.least_by(self.part, values, len(self.labels))
        return self.tally.combine(least, np.minimum)

    def for_members(self, values: np.ndarray) -> Array:
        """Give each member the value of its group, from those of the owned groups."""
        return self.spread(self.tally.tell(values))

    def spread(self, of_parts: np.ndarray) -> Array:
        """Give each member the value of its part."""
        return self._backend.from_host(of_parts, of_parts.dtype)[self.part]

    def _count(self, part: Array, parts: int) -> np.ndarray:
        counts = self._backend.xp.zeros(parts, np.int64)
        self._backend.count_at(counts, part)
        return self._backend.to_host(counts)

    def _near_other_ranks(self, reach: int) -> np.ndarray:
        """The places of the ghost particles, and of ours that are ghosts on another rank."""
        first, last = self.domain.cells.own
        starts = self._layer_starts
        if last - first == len(self.domain.cells.slots):
            return np.zeros(0, np.int64)
        low = starts[min(reach, last - first)]
        high = starts[max(last - first - reach, 0)]
        return np.r_[0 : min(low, high), high : starts[-1]]

    def _number_parts(self, roots: Array, least: int) -> None:
        """Keep the local groups that are large enough, or that might go on elsewhere."""
        xp = self._backend.xp
        sizes = xp.zeros(len(roots), np.int64)
        self._backend.count_at(sizes, roots)
        wanted = sizes >= least
        del sizes
        wanted[roots[self._backend.from_host(self._border, np.int64)]] = True
        self.members = xp.flatnonzero(wanted[roots])
        self._parts = int(wanted.sum())
        self.part = (xp.cumsum(wanted, dtype=np.int32) - 1)[roots[self.members]].astype(np.intp)

    def _merge_labels(self, index: Array) -> None:
        """A particle and its ghost on another rank must have one label.

        Pass on the lower until so.
        """
        domain = self.domain
        comm = self._comm
        backend = self._backend
        labels = self.labels
        border = backend.xp.searchsorted(self.members, backend.from_host(self._border, np.int64))
        index = backend.to_host(index[border])
        part = backend.to_host(self.part[border])
        ours, copies = np.split(np.arange(len(part)), [np.searchsorted(self._border, self._own)])
        owners = domain.layers.owners(domain.layers.window(comm.rank))
        ghost_layers = slice(domain.cells.own[1] - domain.cells.own[0], None)
        route = Route(
            comm, np.repeat(owners[ghost_layers], np.diff(self._layer_starts)[ghost_layers])
        )
        ours = ours[np.argsort(index[ours])]
        originals = ours[np.searchsorted(index[ours], route.send(index[copies]))]
        asking = part[copies]
        asked = part[originals]
        changed = True
        while comm.any(changed):
            before = labels.copy()
            np.minimum.at(labels, asked, route.send(labels[asking]))
            np.minimum.at(labels, asking, route.answer(labels[asked]))
            changed = bool((labels != before).any())

    def _keep_large(self, index: Array, least: int) -> np.ndarray:
        """Drop the ghosts and the small groups. Returns the owner rank of each part that is left.

        The anchor is the particle that gave the label, and the owner is the rank that lists it.
        """
        backend = self._backend
        own = slice(int((self.members < self._own).sum()))
        self.members = self.members[own]
        self.part = self.part[own]
        counts = self._count(self.part, self._parts)
        first = backend.xp.flatnonzero(index[own] == self.spread(self.labels))
        anchors = backend.to_host(self.domain.cells.positions[:, self.members[first]])
        facts = np.zeros((self._parts, 5), np.uint64)
        facts[:, 0] = counts
        anchored = backend.to_host(self.part[first])
        facts[anchored, 1:4] = anchors.T
        facts[anchored, 4] = self._comm.rank
        tally = Tally(self._comm, self.labels)
        facts = tally.tell(tally.combine(facts))
        kept = (facts[:, 0] >= least) & (counts > 0)
        self.labels = self.labels[kept]
        self.anchors = facts[kept, 1:4]
        is_member = self.spread(kept)
        self.members = self.members[is_member]
        self.part = self.spread(np.cumsum(kept) - 1)[is_member]
        return facts[kept, 4]


def _grid(linking_length: float, count: int) -> tuple[int, int, bool]:
    """Cells per side, how many of them a link can span, and whether a cell's diagonal is a link."""
    length = 1.0001 * linking_length / count ** (1 / 3)  # with room for rounding
    needed = math.ceil(1.0002 * math.sqrt(3) / length)
    side = min(needed, max(math.ceil(MOST_CELLS * count ** (1 / 3)), 2048))
    return side, min(math.ceil(length * side), side), side == needed
