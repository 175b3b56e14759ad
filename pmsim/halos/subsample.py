"""A share of the particles, chosen by their IDs alone, and listed halo by halo."""

import numpy as np

from ..parallel.route import sort_across
from ..particles.hashing import scrambled
from ..particles.matter import Matter
from .groups import Groups

OUTSIDE = np.iinfo(np.int64).max  # the row of the halo of a particle that has none


def is_chosen(ids: np.ndarray, share: float) -> np.ndarray:
    return scrambled(ids) >> 11 < round(share * 2**53)


def take_subsample(
    matter: Matter, groups: Groups, rows: np.ndarray, share: float
) -> dict[str, np.ndarray]:
    """This rank's share of the list. `rows` are its home halos' places in the catalogue."""
    listed = np.zeros((1, len(groups.domain.order)), np.int64)
    given = groups.domain.given
    listed[0, groups.members] = groups.tally.tell(rows)[groups.part] + 1
    halos = np.zeros(given, np.int64)
    groups.domain.add_back(listed, [halos])
    del listed

    pieces = []
    start = 0
    fields = ["ids", "positions"]
    if matter.has_velocities:
        fields.append("velocities")
    for chunk in matter.chunks(*fields):
        chosen = np.flatnonzero(is_chosen(chunk[0], share))
        pieces.append([halos[start + chosen], *(values[chosen] for values in chunk)])
        start += len(chunk[0])
    halos, ids, positions, *moving = map(np.concatenate, zip(*pieces, strict=True))
    velocities = moving[0] if moving else np.full_like(positions, np.nan)
    keys = np.column_stack([np.where(halos, halos, OUTSIDE), ids])
    keys, positions, velocities = sort_across(
        matter.team.comm, keys, positions, velocities.astype(np.float32)
    )
    return {
        "subsample_ids": keys[:, 1],
        "subsample_position": positions,
        "subsample_velocity": velocities,
    }
