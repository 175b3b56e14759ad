"""Times the pair kernel on each rank, around a cluster and in a void. Prints the figures as JSON.

CPU time is used, so the ranks may outnumber the cores.
"""

import json
import time
from statistics import median

import numpy as np
from mpi4py import MPI
from scipy.ndimage import uniform_filter

import pmsim

SIDE, MEMBERS, CONCENTRATION = 64, 30_000, 5  # 2.5e15 Msun/h, at a spacing of 1 Mpc/h
CELLS = 50  # per side, as wide as the pair force's cutoff
STEP = {
    "preset": "paper",
    "time.redshifts": [0],
    "force.early.steps": 0,
    "force.late.method": "p3m",
}


def positions(members: int) -> np.ndarray:
    """A stirred lattice, of which some particles form an NFW halo: (SIDE, SIDE, SIDE, 3)."""
    random = np.random.default_rng(0)
    x = np.indices((SIDE,) * 3).reshape(3, -1).T + random.normal(0, 0.3, (SIDE**3, 3))
    s = np.linspace(0, CONCENTRATION, 1000)
    enclosed = np.log1p(s) - s / (1 + s)
    r200 = (members / (200 * 4 / 3 * np.pi)) ** (1 / 3)
    r = r200 / CONCENTRATION * np.interp(random.uniform(0, enclosed[-1], members), enclosed, s)
    directions = random.normal(size=(members, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    x[random.choice(len(x), members, replace=False)] = 0.4 * SIDE + r[:, None] * directions
    return x.reshape(SIDE, SIDE, SIDE, 3) % SIDE


def pairs_in_27_cells(x: np.ndarray) -> float:
    counts = np.histogramdd(x.reshape(-1, 3), CELLS, [(0, SIDE)] * 3)[0]
    return float((counts * 27 * uniform_filter(counts, 3, mode="wrap")).sum())


def kernel_seconds(x: np.ndarray) -> list[float]:
    """Of each rank, for the one pair force of a step that starts with the particles at rest."""
    config = pmsim.Config(box={"size": SIDE, "particles": SIDE}, compute={"threads": 1})
    simulation = pmsim.Simulation(config.replace(STEP))
    state, backend, seconds = simulation.state, simulation.team.backend, []
    psi = (x - np.indices((SIDE,) * 3).transpose(1, 2, 3, 0))[state.lattice.slabs.local]
    state.psi[...], state.pi[...] = np.moveaxis(psi, -1, 0), 0
    kernel = backend.kick_pairs

    def repeated(*arguments: object) -> None:
        for _ in range(7):
            start = time.process_time()
            kernel(*arguments)
            seconds.append(time.process_time() - start)

    backend.kick_pairs = repeated
    simulation.run()
    return simulation.team.comm.allgather(median(seconds))


if __name__ == "__main__":
    cluster, void = positions(MEMBERS), positions(0)
    on_each, in_void = kernel_seconds(cluster), sum(kernel_seconds(void))
    figures = {
        "pair": sum(on_each) / pairs_in_27_cells(cluster),
        "particle": in_void / SIDE**3,
        "imbalance": max(on_each) / np.mean(on_each),
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
