"""Sorts the tracks of all steps into trees, of which each rank gets some whole ones.

A tree is all that ends in one halo of the last step: its central, its satellites, and whatever has
merged into those. So no rank holds more than its even share of the rows, and one tree.
"""

from collections.abc import Iterator

import numpy as np

from ..parallel.communicator import Communicator
from ..parallel.route import Lookup, Route, Tally, sort_across
from .satellites import circular_velocity
from .tracker import TrackFiles
from .tracks import TRACK, Fate, has_own_halo

BRANCH = np.dtype([("tree", "i8"), ("merges_into", "i8")])  # both are IDs of tracks
NO_BRANCH = np.array((-1, -1), BRANCH)
COPIED = ("id", "central", "position", "velocity", "spin", "dispersion", "mass", "m_peak")
NODE = np.dtype(
    [
        ("tree", "i8"),  # its number in the file
        ("merges_into", "i8"),
        ("core", "i8"),
        *((name, TRACK[name]) for name in COPIED),
        ("m200c", "f4"),
        ("v_max", "f4"),
        ("step", "i4"),
        ("mass_is_modelled", "?"),
    ]
)


def nodes_by_tree(files: TrackFiles, comm: Communicator, steps: int) -> np.ndarray:
    """A NODE for each step of each branch in this rank's trees, which follow the last rank's."""
    branches = _branches(files, comm, steps)
    places, count = _places_of_trees(files, comm, steps, branches)
    nodes = np.empty(count, NODE)
    for step, tracks, of_tracks in _living(files, comm, steps, branches):
        numbers, ranks = places.find(of_tracks["tree"], -1).T
        arrived = Route(comm, ranks).send(_nodes(step, tracks, numbers, of_tracks["merges_into"]))
        count -= len(arrived)
        nodes[count : count + len(arrived)] = arrived
    return nodes


def _branches(files: TrackFiles, comm: Communicator, steps: int) -> Lookup:
    """The BRANCH of each track that is kept. Going back in time, its descendant comes first."""
    last = files.listed(comm, steps)
    found = np.full(len(last), NO_BRANCH)
    # A host's central may be too small to be kept. Its satellites are then roots themselves.
    found["tree"] = Lookup(comm, last["id"], last["id"]).find(last["central"], -1)
    found["tree"] = np.where(found["tree"] < 0, last["id"], found["tree"])
    branches = Lookup(comm, last["id"], found)
    least = files.plan.config.trees.min_members
    for step in range(steps, 0, -1):
        tracks = files.read(comm, step)
        has_merged = (tracks["fate"] == Fate.MERGED) & (tracks["peak_members"] >= least)
        ended = tracks[has_merged | ((tracks["fate"] != Fate.ALIVE) & tracks["was_listed"])]
        found = branches.find(
            np.where(ended["fate"] == Fate.MERGED, ended["central"], -1), NO_BRANCH
        )
        found["merges_into"] = np.where(found["tree"] < 0, -1, ended["central"])
        found["tree"] = np.where(found["tree"] < 0, ended["id"], found["tree"])
        branches.add(ended["id"], found)
    return branches


def _living(
    files: TrackFiles, comm: Communicator, steps: int, branches: Lookup
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each step's number, this rank's share of its kept tracks, and their branches."""
    for step in range(1, steps + 1):
        tracks = files.read(comm, step)
        found = branches.find(tracks["id"], NO_BRANCH)
        is_kept = (tracks["fate"] == Fate.ALIVE) & (found["tree"] >= 0)
        yield step, tracks.compress(is_kept), found.compress(is_kept)


def _places_of_trees(
    files: TrackFiles, comm: Communicator, steps: int, branches: Lookup
) -> tuple[Lookup, int]:
    """Each tree's number and rank, and how many nodes this rank gets.

    The trees that reach the last step come first, by the falling mass of their roots.
    """
    trees = [np.zeros(0, np.int64)]
    facts = [np.zeros((0, 2), np.int64)]  # each track's nodes, and its mass's bits if it is a root
    for step, tracks, found in _living(files, comm, steps, branches):
        unique, inverse, counts = np.unique(found["tree"], return_inverse=True, return_counts=True)
        trees.append(unique)
        facts.append(np.column_stack([counts, 0 * counts]))
        if step == steps:
            is_root = tracks["id"] == found["tree"]
            facts[-1][inverse[is_root], 1] = tracks["mass"][is_root].view(np.int32)
    tally = Tally(comm, np.concatenate(trees))
    lengths, masses = tally.combine(np.concatenate(facts)).T
    keys, lengths = sort_across(comm, np.column_stack([-masses, tally.labels]), lengths)
    starts = comm.sum_before(lengths.sum()) + lengths.cumsum() - lengths
    ranks = starts * comm.size // max(comm.sum(lengths.sum()), 1)
    numbers = comm.sum_before(len(lengths)) + np.arange(len(lengths))
    count = comm.sum(np.bincount(ranks, lengths, comm.size).astype(np.int64))[comm.rank]
    return Lookup(comm, keys[:, 1], np.column_stack([numbers, ranks])), int(count)


def _nodes(step: int, tracks: np.ndarray, trees: np.ndarray, merges_into: np.ndarray) -> np.ndarray:
    nodes = np.zeros(len(tracks), NODE)
    for name in COPIED:
        nodes[name] = tracks[name]
    nodes["tree"] = trees
    nodes["merges_into"] = merges_into
    nodes["core"] = tracks["tracers"][:, 0]
    nodes["m200c"] = tracks["m200c"] * (tracks["mass"] / tracks["m_own"])
    nodes["v_max"] = circular_velocity(tracks)
    nodes["step"] = step
    nodes["mass_is_modelled"] = ~has_own_halo(tracks)
    return nodes
