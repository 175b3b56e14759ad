"""A share of the particles, chosen by their IDs alone, and listed halo by halo."""

import numpy as np

from ..backend import Array
from ..parallel.route import sort_across
from ..particles.hashing import scrambled
from ..particles.matter import Matter
from .groups import Groups

OUTSIDE = np.iinfo(np.int64).max  # the row of the halo of a particle that has none


def is_chosen(ids: Array, share: float) -> Array:
    return scrambled(ids) >> 11 < round(share * 2**53)


def take_subsample(
    matter: Matter, groups: Groups, rows: np.ndarray, share: float
) -> dict[str, np.ndarray]:
    """This rank's share of the list. `rows` are its own halos' places in the catalogue."""
    backend = matter.team.backend
    listed = backend.xp.zeros((1, len(groups.domain.order)), np.int64)
    listed[0, groups.members] = groups.for_members(rows + 1)
    halos = backend.xp.zeros(groups.domain.given, np.int64)
    groups.domain.add_back(listed, [halos])
    del listed

    (ids,) = matter.components("ids")
    chosen = backend.xp.flatnonzero(is_chosen(ids, share))
    halos, ids = (backend.to_host(values[chosen]) for values in (halos, ids))
    positions = matter.selected("positions", chosen)
    velocities = np.full_like(positions, np.nan)
    if matter.has_velocities:
        velocities = matter.selected("velocities", chosen)
    keys = np.column_stack([np.where(halos, halos, OUTSIDE), ids])
    keys, positions, velocities = sort_across(
        matter.team.comm, keys, positions, velocities.astype(np.float32)
    )
    return {
        "subsample_ids": keys[:, 1],
        "subsample_position": positions,
        "subsample_velocity": velocities,
    }
