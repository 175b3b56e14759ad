"""Writes trees.hdf5 in the layout of Gadget-4, with the types that SAGE's reader expects."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..files.array_files import file_header, write_arrays
from ..parallel.communicator import Communicator
from ..particles.matter import wrap
from .forest import nodes_by_tree
from .tracker import TrackFiles
from .tracks import is_central

KIND = "trees"
MASS_UNIT = 1e10  # Msun/h
MASS = "1e10 Msun/h"


def write_trees(files: TrackFiles, comm: Communicator, path: Path) -> None:
    plan = files.plan
    nodes = nodes_by_tree(files, comm, len(plan.steps))
    keys = (
        nodes["id"],
        -nodes["mass"],
        ~is_central(nodes),
        nodes["central"],
        -nodes["step"],
        nodes["tree"],
    )
    nodes = nodes.take(np.lexsort(keys))
    starts = np.flatnonzero(np.diff(nodes["tree"], prepend=-1))
    lengths = np.diff(starts, append=len(nodes))
    times = np.array([step.a for step in plan.steps] if comm.is_root else [], float)
    arrays = {
        "TreeTimes/Time": (times, "1"),
        "TreeTimes/Redshift": (np.maximum(1 / times - 1, 0), "1"),
        "TreeTable/Length": (lengths.astype(np.int32), "1"),
        "TreeTable/StartOffset": (comm.sum_before(len(nodes)) + starts, "1"),
        "TreeTable/TreeID": (nodes["tree"][starts], "1"),
    }
    start_of_tree = np.repeat(starts, lengths)
    for name, rows in _links(nodes):
        within = np.where(rows < 0, -1, rows - start_of_tree).astype(np.int32)
        arrays[f"TreeHalos/{name}"] = within, "1"
    arrays |= {f"TreeHalos/{name}": column for name, column in _columns(files, comm, nodes).items()}
    header = file_header(KIND, **plan.cosmology.known, **plan.origin(len(plan.steps)))
    header |= plan.config.trees.model_dump() | {"box_size": plan.config.box.size}
    totals = comm.sum([len(starts), len(nodes)])
    write_arrays(comm, path, header, arrays, groups=_groups(files, *totals))


def _links(nodes: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each kind of pointer between the sorted nodes, as rows or −1."""
    rows = np.arange(len(nodes))
    yield "TreeIndex", rows
    descendants = _descendants(nodes)
    yield "TreeDescendant", descendants

    # A node's own track comes first among its progenitors, and the others by their peak masses.
    linked = np.flatnonzero(descendants >= 0)
    is_other = nodes["id"][linked] != nodes["id"][descendants[linked]]
    linked = linked[np.lexsort((-nodes["m_peak"][linked], is_other, descendants[linked]))]
    is_first = np.diff(descendants[linked], prepend=-1) != 0
    firsts = np.full(len(nodes), -1)
    firsts[descendants[linked[is_first]]] = linked[is_first]
    yield "TreeFirstProgenitor", firsts
    yield "TreeMainProgenitor", firsts
    nexts = np.full(len(nodes), -1)
    nexts[linked[:-1]] = np.where(is_first[1:], -1, linked[1:])
    yield "TreeNextProgenitor", nexts

    # A track that flies through a halo of another tree stays a group of its own in the file.
    begins = np.zeros(len(nodes), bool)
    for name in ("tree", "step", "central"):
        begins |= np.diff(nodes[name], prepend=-1) != 0
    yield "TreeFirstHaloInFOFgroup", np.maximum.accumulate(rows * begins)
    yield "TreeNextHaloInFOFgroup", np.where(np.roll(begins, -1), -1, rows + 1)


def _descendants(nodes: np.ndarray) -> np.ndarray:
    """The row in the next step of each node's own track, or else of that into which it merges."""
    ids, numbers = np.unique(nodes["id"], return_inverse=True)
    span = int(nodes["step"].max(initial=0)) + 2
    keys = numbers * span + nodes["step"]
    order = np.argsort(keys)
    keys = keys[order]
    found = np.full(len(nodes), -1)
    found[order[:-1]] = np.where(np.diff(keys) == 1, order[1:], -1)
    merging = np.flatnonzero((found < 0) & (nodes["merges_into"] >= 0))
    wanted = np.searchsorted(ids, nodes["merges_into"][merging]) * span + nodes["step"][merging] + 1
    found[merging] = order[np.searchsorted(keys, wanted)]
    return found


def _columns(files: TrackFiles, comm: Communicator, nodes: np.ndarray) -> dict[str, Any]:
    box = files.plan.config.box
    sizes = np.maximum(np.rint(nodes["mass"] / files.particle_mass), 1)
    return {
        "TreeID": (nodes["tree"], "1"),
        "TrackID": (nodes["id"], "1"),
        "SnapNum": (nodes["step"] - 1, "1"),
        "SubhaloNr": (_numbers_in_steps(comm, nodes["step"], len(files.plan.steps)), "1"),
        "SubhaloLen": (sizes.astype(np.int32), "1"),
        "SubhaloMass": (nodes["mass"] / np.float32(MASS_UNIT), MASS),
        "SubhaloMassIsModelled": (nodes["mass_is_modelled"].view(np.uint8), "1"),
        "Group_M_Crit200": (nodes["m200c"] / np.float32(MASS_UNIT), MASS),
        "SubhaloPos": (wrap(nodes["position"], box.size), "Mpc/h"),
        "SubhaloVel": (nodes["velocity"], "km/s"),
        "SubhaloVelDisp": (nodes["dispersion"], "km/s"),
        "SubhaloVmax": (nodes["v_max"], "km/s"),
        "SubhaloSpin": (nodes["spin"], "Mpc/h km/s"),
        "SubhaloIDMostbound": (
            nodes["core"].astype("u4" if box.particles**3 < 2**32 else "u8"),
            "1",
        ),
    }


def _numbers_in_steps(comm: Communicator, steps: np.ndarray, count: int) -> np.ndarray:
    """Number each step's nodes in the order of the file."""
    sizes = np.bincount(steps, minlength=count + 1)
    earlier = np.sum(comm.allgather(sizes)[: comm.rank], axis=0, dtype=np.int64)
    numbers = np.empty(len(steps), np.int32)
    skipped = np.repeat(earlier - (sizes.cumsum() - sizes), sizes)
    numbers[np.argsort(steps, kind="stable")] = np.arange(len(steps)) + skipped
    return numbers


def _groups(files: TrackFiles, trees: int, nodes: int) -> dict[str, dict[str, Any]]:
    cosmology = files.plan.cosmology
    counts = {"Ntrees": np.uint64(trees), "Nhalos": np.uint64(nodes)}
    header = {f"{name}_{of}": n for name, n in counts.items() for of in ("ThisFile", "Total")}
    return {
        "Header": header | {"NumFiles": np.int32(1), "LastSnapShotNr": len(files.plan.steps) - 1},
        "Parameters": {
            "HubbleParam": float(cosmology.h),
            "Omega0": float(cosmology.background.omega_m),
            "OmegaLambda": float(cosmology.background.omega_de),
            "BoxSize": float(files.plan.config.box.size),
            "UnitLength_in_cm": 3.085678e24,
            "UnitMass_in_g": 1.989e43,
            "UnitVelocity_in_cm_per_s": 1e5,
        },
    }
