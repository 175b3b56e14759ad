"""The bytes that a default run sends, and from them a projection of its time on many ranks.

python run/cost_model.py      # prints the table of docs/performance.md
"""

import numpy as np
from scipy.special import erf

import pmsim

REAL = 4  # bytes
CORE_SECONDS = 160e-9  # for each particle in a late step, as measured on one core
BANDWIDTH = 1.5e9  # bytes a second for each rank: 400 Gbit/s shared by 32 ranks
LATENCY = 3e-6  # seconds for each message
ROUND_BYTES = 2.25 * 2**20  # of a transpose, for each thread


def displacement_rms(side: int, size: float) -> float:
    """Along one axis at z = 0, in Mpc/h, from linear theory."""
    simulation = pmsim.Simulation(pmsim.Config(box={"size": size, "particles": 8}))
    k = np.geomspace(0.62 * 2 * np.pi / size, np.pi * side / size, 500)  # 0.62: the k = 0 cell
    return np.sqrt(np.trapezoid(simulation.linear_power(k, 0), k) / (6 * np.pi**2))


def stray_share(rms: float, thickness: float) -> float:
    """Of particles outside their own slab, for Gaussian displacements: the mean min(|Ψ|/t, 1)."""
    x = thickness / (np.sqrt(2) * rms)
    return 1 - erf(x) + (1 - np.exp(-(x**2))) / (np.sqrt(np.pi) * x)


def transpose_bytes(mesh: int, ranks: int) -> float:
    return REAL * mesh**2 * (mesh + 2) * (1 - 1 / ranks)


def ghost_bytes(mesh: int, ghosts: int, ranks: int) -> float:
    return REAL * (mesh + 2 * ghosts) ** 2 * 2 * ghosts * ranks


def late_bytes(side: int, ranks: int, strays: float) -> float:
    """A stray's position goes out for the deposit and the gather, and three values come back."""
    mesh = transpose_bytes(2 * side, ranks) + ghost_bytes(2 * side, 3, ranks)
    return 2 * mesh + strays * side**3 * (2 * 24 + 3 * REAL)


def early_bytes(side: int, ranks: int, strays: float) -> float:
    """Two grids, each with 8 copies deposited and 3 components gathered."""
    mesh = 3 * transpose_bytes(2 * side, ranks) + 4 * ghost_bytes(2 * side, 2, ranks)
    sheet = 6 * transpose_bytes(side, ranks)
    return 2 * (mesh + sheet + strays * side**3 * (8 * 24 + 3 * (24 + REAL)))


def run_bytes(side: int, size: float, ranks: int) -> float:
    """One early and nine late steps, the initial field, the power spectrum and the slice."""
    rms, growths = displacement_rms(side, size), [*np.arange(0.05, 1, 0.1), 1]
    first, *later, last = (stray_share(D * rms, size / ranks) for D in growths)
    steps = early_bytes(side, ranks, first) + sum(late_bytes(side, ranks, s) for s in later)
    deposits = 3 * (ghost_bytes(2 * side, 2, ranks) + last * side**3 * 24)
    return (
        steps + deposits + 2 * transpose_bytes(2 * side, ranks) + 3 * transpose_bytes(side, ranks)
    )


def projection(side: int, ranks: int, threads: int = 4) -> str:
    """A late step at z = 0, with particles 1 Mpc/h apart and no overlap of work and messages."""
    strays = stray_share(displacement_rms(side, side), side / ranks)
    sent = late_bytes(side, ranks, strays) / ranks
    rows_a_round = max(ROUND_BYTES * threads // (REAL * (2 * side) ** 2), 1)
    messages = 2 * (ranks - 1) * np.ceil(2 * side / ranks / rows_a_round)
    work = CORE_SECONDS * side**3 / (ranks * threads)
    total = work + sent / BANDWIDTH + messages * LATENCY
    cells = (f"{side}³", ranks, 2 * side // ranks, f"{strays:.0%}", f"{sent * ranks / side**3:.0f}")
    return f"| {' | '.join(map(str, cells))} | {total:.1f} | {work / total:.0%} |"


if __name__ == "__main__":
    print("| Particles | Ranks | Mesh planes | Strays | Bytes a particle | Seconds | Computing |")
    print("|---|---|---|---|---|---|---|")
    for side in (1024, 2048, 4096):
        for ranks in (64, 256, 1024, 2048):
            if ranks <= side:
                print(projection(side, ranks))
