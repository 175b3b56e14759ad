"""Writes snapshots: every rank puts its own particles straight into the files."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..files.hdf5 import lay_out, write_at, writing
from ..parallel.slabs import Slabs, length
from ..particles.state import State
from .format import Format
from .gadget import Gadget
from .swift import Swift

FORMATS: dict[str, type[Format]] = {"gadget": Gadget, "swift": Swift}


def write_snapshot(state: State, format: Format, paths: Sequence[Path]) -> None:
    """Particles are in the order of their IDs, split evenly among the files."""
    comm = state.team.comm
    plane = state.lattice.side**2
    files = Slabs(state.count, len(paths))
    created = {}
    state.shown_pi(0)  # which all ranks must work out together
    facts = {name: np.float64(value) for name, value in state.of_the_run.items()} | state.origin
    of_the_run = {f"pmsim_{name}": value for name, value in facts.items()}
    with comm.together():
        for n in range(comm.rank, len(paths), comm.size):
            count = length(files.of(n))
            datasets = {f"PartType1/{k}": v for k, v in format.datasets(count).items()}
            groups = format.groups(count)
            groups["Header"] = dict(groups["Header"]) | of_the_run
            created[n] = lay_out(paths[n], groups, datasets)
    offsets = {n: found for part in comm.allgather(created) for n, found in part.items()}

    first = state.local_planes.start * plane
    last = state.local_planes.stop * plane
    step = max(length(state.lattice.batches()[0]) // 4, 1) * plane
    with comm.together():
        for n, path in enumerate(paths):
            start = max(files.of(n).start, first)
            stop = min(files.of(n).stop, last)
            if start >= stop:
                continue
            with writing(path) as descriptor:
                for begin, end in pairwise([*range(start, stop, step), stop]):
                    for name, rows in _rows(state, format, begin - first, end - first).items():
                        skipped = (begin - files.of(n).start) * rows[0].nbytes
                        write_at(descriptor, offsets[n][f"PartType1/{name}"] + skipped, rows)


def _rows(state: State, format: Format, begin: int, end: int) -> dict[str, np.ndarray]:
    """The datasets of this rank's particles begin ≤ n < end."""
    plane = state.lattice.side**2
    planes = slice(begin // plane, -(-end // plane))
    wanted = slice(begin % plane, begin % plane + end - begin)
    values = {
        "Coordinates": state.local_positions(planes).reshape(-1, 3) * format.length_factor,
        "Velocities": state.local_velocities(planes).reshape(-1, 3) * format.velocity_factor,
        "ParticleIDs": state.local_ids(planes).reshape(-1),
        "Masses": np.broadcast_to(format.mass / format.h, length(planes) * plane),
    }
    rows = {k: values[k][wanted].astype(v.dtype) for k, v in format.datasets(0).items()}
    edge = np.float64(state.box_size * format.length_factor)
    rows["Coordinates"][rows["Coordinates"] >= edge] = 0  # rounded up by the conversion
    return rows
