"""Cut the box along x into layers of cells, and find which layers each rank needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

WHOLE_BOX = np.array([0, 1 << 32])


@dataclass(frozen=True, eq=False)
class Layers:
    """The layers of the box, of which each rank owns a span of x, perhaps none.

    Its window is the layers that the span touches, and `ghost_layers` layers on either side.
    """

    count: int
    edges: np.ndarray  # of the ranks' spans, in 2⁻³² boxes
    ghost_layers: int = 1

    @cached_property
    def own(self) -> np.ndarray:
        """The layers first ≤ x < last that each rank's span touches: (2, ranks)."""
        low = self.edges[:-1]
        high = self.edges[1:]
        first = low * self.count >> 32
        return np.array([first, np.where(high > low, ((high - 1) * self.count >> 32) + 1, first)])

    def owned_by(self, rank: int) -> tuple[int, int]:
        """The layers first ≤ x < last that one rank's span touches."""
        return int(self.own[0, rank]), int(self.own[1, rank])

    def owners(self, layers: np.ndarray) -> np.ndarray:
        """The ranks of some layers, if no two ranks share any."""
        return np.searchsorted(self.own[1], layers, side="right")

    def window(self, rank: int) -> np.ndarray:
        """A rank's layers as it lists them: its own, then the ghosts above and those below."""
        first, last = self.own[:, rank]
        ghost_layers = self.ghost_layers if last > first else 0
        layers = np.r_[first : last + ghost_layers, first - ghost_layers : first] % self.count
        return layers[np.sort(np.unique(layers, return_index=True)[1])]

    def interior(self, rank: int) -> tuple[int, int]:
        """The part low ≤ x < high of a rank's span that is in no other's window, in 2⁻³² boxes."""
        first, last = self.own[:, rank].tolist()
        low = -(-((first + self.ghost_layers + 1) << 32) // self.count)
        high = ((last - self.ghost_layers - 1) << 32) // self.count
        return (low, high) if low < high else (0, 0)

    def reached_from(self, is_occupied: np.ndarray) -> list[int]:
        """The ranks whose windows hold any of the occupied layers."""
        first, last = self.own
        before = np.r_[0, np.pad(is_occupied, self.ghost_layers, "wrap").cumsum()]
        is_reached = (last > first) & (before[last + 2 * self.ghost_layers] > before[first])
        return np.flatnonzero(is_reached).tolist()


def slots_of(layers: np.ndarray, count: int) -> np.ndarray:
    """The place of each of `count` layers among the given ones, or −1."""
    slots = np.full(count, -1, np.int32)
    slots[layers] = np.arange(len(layers))
    return slots


def to_whole_layers(edges: np.ndarray, count: int) -> np.ndarray:
    """Move each edge, in 2⁻³² boxes, to the nearest border between two of `count` layers."""
    layers = (edges * count + (1 << 31)) >> 32
    return -(-(layers << 32) // count)
