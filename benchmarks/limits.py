"""`python limits.py SIDE`: the parts of the last step of `nbody` on one core, beside their limits.

It prints JSON: the seconds for each particle that each part takes, and the least that it could.
"""

import json
import sys
from collections import Counter
from functools import partial

import numpy as np
from bench import JOBS, SPACING, timed
from scipy.spatial import KDTree

import pmsim
from pmsim.backend import Clusters
from pmsim.backend.cpu import CpuBackend
from pmsim.backend.operands import FULL, SLOTS
from pmsim.force.pairs import PAIR_CUTOFF, outer_law

VECTOR = 12  # bytes of a particle's position, or of its velocity
MESH = 32  # bytes of its eight cells
CLOSE = 0.8  # the share of the clusters that take the inner kicks
BYTES = {  # that must be read or written for each particle
    "Poisson's equation": 3 * 2 * MESH,  # the FFTs there and back, and the sweeps
    "deposit, gather and sheet": 4 * MESH + 4 * VECTOR,
    "sorting and drifts": (8 * 2 + (12 * CLOSE + 4 * (1 - CLOSE)) * 3) * VECTOR,
}


def seconds_a_byte() -> float:
    source, target = np.ones((2, 1 << 28), np.uint8)
    return min(timed(partial(np.copyto, target, source)) for _ in range(5)) / (2 * source.size)


def seconds_a_pair() -> float:
    """In a clump that fits the cache, where every lane of every cluster pair holds a pair."""
    count = 256
    positions = np.random.default_rng(0).integers(2**20, size=(count, 3, SLOTS), dtype=np.uint32)
    clusters = Clusters(
        positions, np.zeros(positions.shape, "f4"), np.full(count, FULL, "u1"), count
    )
    pairs = CpuBackend("single").close_pairs(clusters, radius=0.01, ahead=0.0, room=1e9)
    kick = partial(pairs.kick, clusters, outer_law(0.01, softening=0.3), 0.0)
    return min(timed(kick) for _ in range(50)) / (SLOTS**2 * pairs.cluster_pairs)


def pairs_of_a_particle(state: pmsim.State, radii: list[float]) -> list[float]:
    positions = state.local_positions().reshape(-1, 3).astype(float) % state.box_size
    tree = KDTree(positions, boxsize=state.box_size, balanced_tree=False)
    sample = np.random.default_rng(0).choice(positions, 100_000)
    return [(tree.query_ball_point(sample, r, return_length=True).mean() - 1) / 2 for r in radii]


if __name__ == "__main__":
    side = int(sys.argv[1])
    box = {"size": SPACING * side, "particles": side}
    simulation = pmsim.Simulation(pmsim.Config(preset="nbody", box=box, compute={"threads": 1}))
    *_, before, after = (Counter(simulation.team.timed.seconds) for _ in simulation)
    late = simulation.config.force.late
    radii = [PAIR_CUTOFF * late.split * SPACING / 2, late.shell * SPACING]
    outer, inner = seconds_a_pair() * np.array(pairs_of_a_particle(simulation.state, radii))
    limits = {"outer pairs": late.substeps * outer, "close pairs": late.shell_kicks * inner}
    byte = seconds_a_byte()
    limits |= {job: count * byte for job, count in BYTES.items()}
    taken = {job: sum((after - before)[name] for name in JOBS[job]) / side**3 for job in limits}
    parts = {job: (taken[job], limit) for job, limit in limits.items()}
    print(json.dumps({"parts": parts, "pair": seconds_a_pair(), "byte": byte}))
