"""Which particles are friends of friends. Each rank links its own domain, then labels merge."""

import math
from dataclasses import replace

import numpy as np

from ..domain.domain import Domain
from ..mesh.sizes import Sizes
from ..parallel.route import Route, Tally
from ..particles.matter import Matter

MOST_CELLS = 24  # for each spacing, or the index of columns would outgrow the particles


class Groups:
    """This rank's parts of the groups of at least `least` particles. A group may have many parts.

    `members` are places in the domain's list, and `part` is the part of each. For each part,
    `labels` names its group, and `anchors` (parts, 3) is the fixed-point position of one particle,
    the same for all parts of a group and on any number of ranks. `tally` gives each group a home.
    """

    def __init__(self, matter: Matter, linking_length: float, least: int) -> None:
        from ..backend.cpu.friends import Linking, link

        team = matter.team.on_host()
        to_host = matter.team.backend.to_host
        length = linking_length / matter.count ** (1 / 3)  # in boxes
        side, reach, cliques = _grid(linking_length, matter.count)
        particle_sets = (
            replace(c, offsets=list(map(to_host, c.offsets))) for c in matter.particle_sets()
        )
        domain = Domain(team, particle_sets, itemsize=8, shape=(side, side), margin=reach)
        self.domain = domain
        cells = domain.cells
        self._comm = team.comm
        linking = Linking(
            (length * 2**64) ** 2, np.uint64(min(1.0001 * length, 0.5) * 2**64), reach, cliques
        )
        roots = link(team.backend, cells, domain.order, linking)
        team.release()

        self._layer_starts = cells.starts[::side]
        self._own = int(self._layer_starts[cells.own[1] - cells.own[0]])
        self._border = self._near_other_ranks(reach)
        self._number_parts(roots, least)
        del roots
        index = domain.bringer(self.members)(
            team.comm.sum_before(domain.given) + np.arange(domain.given)
        )
        self.labels = np.full(self._parts, np.iinfo(np.int64).max)
        np.minimum.at(self.labels, self.part, index)
        self._merge_labels(index)
        self._keep_large(index, least)
        self.tally = Tally(team.comm, self.labels)

    @staticmethod
    def memory(sizes: Sizes, linking_length: float) -> float:
        """The host's bytes for positions before and after sorting, keys, order and columns."""
        side, reach, _ = _grid(linking_length, sizes.side**3)
        listed, handled = Domain.population(sizes, side, reach)
        return 36 * (listed + handled) + 12 * side**2 * listed / sizes.side**3

    @staticmethod
    def items(sizes: Sizes, linking_length: float) -> float:
        """The particles or the columns of cells that a rank lists, whichever are more."""
        side, reach, _ = _grid(linking_length, sizes.side**3)
        return Domain.items(sizes, (side, side), reach)

    def offsets(self, axis: int) -> np.ndarray:
        """The offsets of the members from their anchors, in boxes."""
        along = self.domain.cells.positions[axis][self.members]
        return (along - self.anchors[:, axis][self.part]).view(np.int64) * 2.0**-64

    def _near_other_ranks(self, reach: int) -> np.ndarray:
        """The places of the margin's particles, and of ours that are in another rank's margin."""
        first, last = self.domain.cells.own
        starts = self._layer_starts
        if last - first == len(self.domain.cells.slots):
            return np.zeros(0, np.int64)
        low = starts[min(reach, last - first)]
        high = starts[max(last - first - reach, 0)]
        return np.r_[0 : min(low, high), high : starts[-1]]

    def _number_parts(self, roots: np.ndarray, least: int) -> None:
        """Keep the local groups that are large enough, or that might go on elsewhere."""
        wanted = np.bincount(roots, minlength=len(roots)) >= least
        wanted[roots[self._border]] = True
        self.members = np.flatnonzero(wanted[roots])
        self._parts = int(wanted.sum())
        self.part = (np.cumsum(wanted, dtype=np.int32) - 1)[roots[self.members]].astype(np.intp)

    def _merge_labels(self, index: np.ndarray) -> None:
        """A particle and its copy in a margin must have one label. Pass on the lower until so."""
        domain = self.domain
        comm = self._comm
        labels = self.labels
        border = np.searchsorted(self.members, self._border)
        ours, copies = np.split(border, [np.searchsorted(self._border, self._own)])
        owners = np.array([domain.layers.owner(n) for n in domain.layers.window(comm.rank)], int)
        in_margin = slice(domain.cells.own[1] - domain.cells.own[0], None)
        route = Route(comm, np.repeat(owners[in_margin], np.diff(self._layer_starts)[in_margin]))
        ours = ours[np.argsort(index[ours])]
        originals = ours[np.searchsorted(index[ours], route.send(index[copies]))]
        asking = self.part[copies]
        asked = self.part[originals]
        changed = True
        while comm.any(changed):
            before = labels.copy()
            np.minimum.at(labels, asked, route.send(labels[asking]))
            np.minimum.at(labels, asking, route.answer(labels[asked]))
            changed = bool((labels != before).any())

    def _keep_large(self, index: np.ndarray, least: int) -> None:
        """Drop the margin and the small groups. The anchor is the particle that gave the label."""
        own = slice(np.searchsorted(self.members, self._own))
        members = self.members[own]
        part = self.part[own]
        counts = np.bincount(part, minlength=self._parts)
        first = np.flatnonzero(index[own] == self.labels[part])
        facts = np.zeros((self._parts, 4), np.uint64)
        facts[:, 0] = counts
        facts[part[first], 1:] = self.domain.cells.positions.T[members[first]]
        tally = Tally(self._comm, self.labels)
        facts = tally.tell(tally.combine(facts))
        kept = (facts[:, 0] >= least) & (counts > 0)
        self.labels = self.labels[kept]
        self.anchors = facts[kept, 1:]
        is_member = kept[part]
        self.members = members[is_member]
        self.part = (np.cumsum(kept) - 1)[part[is_member]]


def _grid(linking_length: float, count: int) -> tuple[int, int, bool]:
    """Cells per side, how many of them a link can span, and whether a cell's diagonal is a link."""
    length = 1.0001 * linking_length / count ** (1 / 3)  # with room for rounding
    needed = math.ceil(1.0002 * math.sqrt(3) / length)
    side = min(needed, max(math.ceil(MOST_CELLS * count ** (1 / 3)), 2048))
    return side, min(math.ceil(length * side), side), side == needed
