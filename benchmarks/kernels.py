"""Times the kicks of `nbody` and the sort, on one core and on a box at z = 0. Prints JSON."""

import json
import sys
import time
from functools import partial
from statistics import median

import numpy as np
from scipy.spatial import KDTree

import pmsim
from pmsim.backend.cpu import CpuBackend
from pmsim.force.pairs import CORE_PER_PLUMMER, PAIR_RANGE, Pairs

THREADS = 16  # for which the sort's serial share is found


def seconds_of(work) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return median(once() for _ in range(5))


def kicks(simulation: pmsim.Simulation) -> dict[str, float]:
    """Seconds for each particle that takes part, and for each pair within the shell."""
    state = simulation.state
    late = simulation.config.force.late
    size = state.box_size
    reach = PAIR_RANGE * late.split * size / late.mesh
    shell = late.shell * size / state.lattice.side
    force = Pairs(
        state.lattice, state.psi, state.pi, reach, CORE_PER_PLUMMER * late.softening, shell
    )
    tree = KDTree(state.local_positions().reshape(-1, 3).astype(float) % size, boxsize=size)
    figures = {}
    for name, radius, count in (
        ("inner", shell, force.close_count),
        ("outer", reach, state.count),
    ):
        with force.in_use():
            seconds = seconds_of(partial(force.kick, 0.0, is_outer=name == "outer"))
        pairs = (tree.count_neighbors(tree, radius) - tree.n) / 2
        figures[f"{name} particle"] = seconds / count
        figures[f"{name} pair"] = seconds / pairs
    return figures


def serial_share(state: pmsim.State) -> dict[str, float]:
    """The threads' tasks are run in turn, and only the longest of each batch is counted."""
    backend = CpuBackend("single", THREADS)
    positions = np.empty((3, state.psi[0].size), np.uint32)
    backend.fixed_point(state.lattice.particles(state.psi), positions)
    side = 2 * state.lattice.side
    batches = []

    def in_turn(work, items) -> list:
        batches.append([])
        for item in items:
            start = time.perf_counter()
            work(item)
            batches[-1].append(time.perf_counter() - start)
        return []

    def sort() -> None:
        batches.clear()
        backend.sort_by_cell(positions, np.arange(side, dtype=np.int32), side, 1)

    backend._each = in_turn
    sort()
    start = time.perf_counter()
    sort()
    whole = time.perf_counter() - start
    serial = whole - sum(map(sum, batches))
    on_threads = serial + sum(map(max, batches))
    backend.threads = 1
    return {"serial": serial / whole, "speed-up": seconds_of(sort) / on_threads}


if __name__ == "__main__":
    side = int(sys.argv[1])
    box = {"size": 2.0 * side, "particles": side}
    simulation = pmsim.Simulation(pmsim.Config(preset="nbody", box=box, compute={"threads": 1}))
    simulation.run()
    print(json.dumps(kicks(simulation) | serial_share(simulation.state)))
