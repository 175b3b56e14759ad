"""The bytes that a run sends, and from them a projection of its time on many ranks.

python benchmarks/cost_model.py      # prints the table of docs/performance.md
"""

import numpy as np
from scipy.special import erf

import pmsim
from pmsim.backend.batches import LONG_ROUND, batches_for
from pmsim.backend.operands import SWEEP_GHOSTS
from pmsim.force.p3m import P3M
from pmsim.force.pairs import PAIR_CUTOFF
from pmsim.mesh.exports import FEW_KEPT, KEPT_SHARE
from pmsim.plan.expectations import GPU_IN_CORES

REAL = 4  # bytes
POSITION = 3 * REAL
# For each particle in a late step, from the benchmark's part `presets`.
CORE_SECONDS = {"pm": 57e-9, "nbody": 363e-9}
NBODY = pmsim.Config(preset="nbody", box={"size": 16, "particles": 8}).completed().force.late
SHELL = NBODY.shell  # the inner force's cutoff, in spacings
INNER_KICKS = NBODY.shell_kicks
GHOST_PLANES = {"pm": 1 + 5, "nbody": 2 + 6}  # that a rank folds and fills
CLOSE = 0.65  # the share of the particles that take those at z = 0
DRIFTED = 0.3  # in spacings: how far the fastest particles leave their ranks within a step
GPU_BANDWIDTH = 12.5e9  # bytes a second: 100 Gbit/s for each GPU
PAYLOAD = 0.93  # of what a link carries: the rest is TCP's headers and acknowledgements
BANDWIDTH = 1.5e9  # bytes a second for each rank: 400 Gbit/s shared by 32 ranks
LATENCY = 3e-6  # seconds for each message


def displacement_rms(side: int, size: float) -> float:
    """Along one axis at z = 0, in Mpc/h, from linear theory."""
    box = {"size": size, "particles": 8}
    simulation = pmsim.Simulation(
        pmsim.Config(preset="pm", box=box, compute={"precision": "double"})
    )
    k = np.geomspace(0.62 * 2 * np.pi / size, np.pi * side / size, 500)  # 0.62: the k = 0 cell
    return np.sqrt(np.trapezoid(simulation.linear_power(k, 0), k) / (6 * np.pi**2))


def exported_share(rms: float, thickness: float) -> float:
    """Of particles outside their own slab, for Gaussian displacements: the mean min(|Ψ|/t, 1)."""
    x = thickness / (np.sqrt(2) * rms)
    return 1 - erf(x) + (1 - np.exp(-(x**2))) / (np.sqrt(np.pi) * x)


def transpose_bytes(mesh: int, ranks: int) -> float:
    return REAL * mesh**2 * (mesh + 2) * (1 - 1 / ranks)


def ghost_bytes(mesh: int, planes: int, ranks: int) -> float:
    return REAL * mesh * (mesh + 16) * planes * ranks


def export_bytes(side: int, ranks: int, exported: float) -> float:
    """A position goes out and three values come back. Too many to keep go out again."""
    are_kept = exported <= max(KEPT_SHARE, FEW_KEPT * ranks / side**3)
    return exported * side**3 * ((1 if are_kept else 2) * POSITION + 3 * REAL)


def late_bytes(side: int, ranks: int, exported: float) -> float:
    """Two transposes, the ghost planes of CIC with fd4, and the exports."""
    mesh = 2 * transpose_bytes(2 * side, ranks) + ghost_bytes(2 * side, GHOST_PLANES["pm"], ranks)
    return mesh + export_bytes(side, ranks, exported)


def sweep_bytes(side: int, ranks: int, exported: float, preset: str) -> float:
    """The ghost planes of the sweep and the mesh, the boundary terms, and the exports."""
    mesh = 2 * side
    ghosts = ghost_bytes(mesh, GHOST_PLANES[preset], ranks)
    far = min((12 * ranks / mesh) ** 2, 4)  # the planes of long waves that pass the next slab
    planes = 2 * SWEEP_GHOSTS + 2 + far
    solver = planes * REAL * mesh * (mesh + 2) * ranks
    return ghosts + solver + export_bytes(side, ranks, exported)


def pair_bytes(side: int, ranks: int, exported: float) -> float:
    """An exported particle's vectors travel eight times for the sorted copy.

    Ghosts' positions travel for each kick, and their velocities too for each list of close pairs.
    """
    cutoff = PAIR_CUTOFF * P3M.defaults(side, 1.0, 2 * side)["split"] / 2
    depth = 2 * (cutoff + DRIFTED) + 4 * (SHELL + DRIFTED) + INNER_KICKS * CLOSE * SHELL
    return (8 * exported + 2 * depth * ranks / side) * POSITION * side**3


def step_bytes(side: int, size: float, ranks: int, preset: str = "paper") -> float:
    """Of a late step at z = 0, on all ranks together."""
    exported = exported_share(displacement_rms(side, size), size / ranks)
    if preset not in CORE_SECONDS:
        return late_bytes(side, ranks, exported)
    pairs = pair_bytes(side, ranks, exported) if preset == "nbody" else 0
    return sweep_bytes(side, ranks, exported, preset) + pairs


def step_seconds(
    side: int,
    size: float,
    ranks: int,
    computing: float,
    bandwidth: float,
    preset: str = "paper",
    threads: int = 1,
) -> float:
    """As if no work overlapped messages. `bandwidth` is what each rank can send in a second."""
    sending = step_bytes(side, size, ranks, preset) / ranks / (PAYLOAD * bandwidth)
    if preset in CORE_SECONDS:  # whose few messages go to neighbours
        return computing + sending
    round_bytes = LONG_ROUND["cpu"] * batches_for("cpu", threads).block_bytes
    rounds = np.ceil(2 * side / ranks / max(round_bytes // (REAL * (2 * side) ** 2), 1))
    return computing + sending + 2 * (ranks - 1) * rounds * LATENCY


def early_bytes(side: int, ranks: int, exported: float) -> float:
    """Two grids, each with 8 copies deposited and 3 components gathered."""
    mesh = 3 * transpose_bytes(2 * side, ranks) + ghost_bytes(2 * side, 3 + 3 * 4, ranks)
    sheet = 6 * transpose_bytes(side, ranks)
    return 2 * (mesh + sheet + exported * side**3 * (9 * POSITION + 3 * REAL))


def run_bytes(side: int, size: float, ranks: int) -> float:
    """One early and nine late steps, the initial field, the power spectrum and the slice."""
    rms, growths = displacement_rms(side, size), [*np.arange(0.05, 1, 0.1), 1]
    first, *later, last = (exported_share(D * rms, size / ranks) for D in growths)
    steps = early_bytes(side, ranks, first) + sum(late_bytes(side, ranks, s) for s in later)
    deposits = ghost_bytes(2 * side, 2 * 3 + 1, ranks) + 3 * last * side**3 * POSITION
    return (
        steps + deposits + 2 * transpose_bytes(2 * side, ranks) + 3 * transpose_bytes(side, ranks)
    )


def projection(side: int, ranks: int, on_gpus: bool) -> str:
    """Late steps at z = 0, with particles 2 Mpc/h apart. A rank is a GPU, or else 4 cores."""
    cores, bandwidth = (GPU_IN_CORES, GPU_BANDWIDTH) if on_gpus else (4, BANDWIDTH)
    cells = [f"{side}³", f"{ranks} {'GPUs' if on_gpus else 'of 4 cores'}", 2 * side // ranks]
    for preset, seconds in CORE_SECONDS.items():
        work = seconds * side**3 / (ranks * cores)
        total = step_seconds(side, 2 * side, ranks, work, bandwidth, preset)
        cells += [
            f"{step_bytes(side, 2 * side, ranks, preset) / side**3:.0f}",
            f"{total:.1f} ({work / total:.0%})",
        ]
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    print("| Particles | Ranks | Mesh planes | `pm`: bytes | Seconds | `nbody`: bytes | Seconds |")
    print("|---|---|---|---|---|---|---|")
    for side, ranks in ((1024, 64), (1024, 256), (2048, 256), (4096, 1024)):
        print(projection(side, ranks, on_gpus=False))
    for side, ranks in ((1024, 8), (4096, 256)):
        print(projection(side, ranks, on_gpus=True))
