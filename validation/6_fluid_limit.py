"""Beyond the paper: how near a run to z = 18 comes to converged LPT, and at what cost.

The flow makes waves shorter than the lattice can hold, and LPT on that lattice drops them. So the
converged LPT is on a lattice twice as fine, with the same initial modes. A run with a load of 2
takes that lattice too. All are compared at the sites of the coarse one.

The error comes from the shortest waves, and the displacement that divides it from the longest. The
last column divides it by the displacement in the paper's box instead.
"""

import time
from functools import cache

import numpy as np
from common import Experiment, save_table
from matplotlib.figure import Figure

import pmsim
from pmsim.initial.lpt import lpt_terms
from pmsim.initial.start import Arguments
from pmsim.simulation import MainLoop, plan_in_memory

experiment = Experiment(__doc__, particles=48, order=7, redshift=18)
order, redshift, side = experiment.arguments.order, experiment.arguments.redshift, experiment.side
RUNS = {  # for each cutoff and load: steps, and sheet copies a side, which is also the mesh over N
    ("cube", 1): [(1, 2), (2, 2), (4, 2), (4, 3), (8, 4)],
    ("sphere", 1): [(1, 2), (2, 2), (4, 2), (4, 3), (8, 3), (8, 4)],
    ("sphere", 2): [(2, 1), (4, 2), (8, 2), (16, 2)],
}


@cache
def noise(cutoff: str, load: int) -> np.ndarray:
    """The same modes on a lattice of any load."""
    n = np.arange(1 - side // 2, side // 2)
    modes = np.fft.fftn(np.random.default_rng(1).standard_normal((side,) * 3))[np.ix_(n, n, n)]
    if cutoff == "sphere":
        modes *= n[:, None, None] ** 2 + n[:, None] ** 2 + n**2 <= (side / 2) ** 2
    padded = np.zeros((load * side,) * 3, complex)
    padded[np.ix_(n, n, n)] = load**1.5 * modes
    return np.fft.ifftn(padded).real


def start(cutoff: str, load: int, steps: int = 1, resample: int = 2) -> MainLoop:
    changes = {
        "box.particles": load * side,
        "time": {"z_end": redshift, "steps": steps, "integrator": "bullfrog"},
        "force.early": {"steps": steps, "resample": resample, "mesh": resample * load * side},
        "compute.precision": "double",
    }
    arguments = Arguments(noise=noise(cutoff, load), is_trial=True)  # it lacks modes on purpose
    return MainLoop(*plan_in_memory(experiment.config.replace(changes), None, arguments))


def lpt_sums(cutoff: str, load: int) -> list[np.ndarray]:
    """Ψ at the coarse sites, up to each order."""
    loop, sums = start(cutoff, load), [0.0]
    state, growth = loop.state, loop.plan.steps[-1].D_end
    for term in lpt_terms(loop.lattice, loop.plan.start.linear_density(loop.lattice), order):
        state.psi = term
        sums.append(sums[-1] + growth ** len(sums) * at_coarse_sites(state))
    return sums[1:]


def at_coarse_sites(state: pmsim.State) -> np.ndarray:
    psi = state.gather(state.local_displacements())
    return psi[(slice(None, None, len(psi) // side),) * 3]


def residual(psi: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(psi - reference) / np.linalg.norm(reference))


converged, coarse, rows, unit = {}, {}, [], 0.0
for cutoff in ("cube", "sphere"):
    *_, lower, converged[cutoff] = lpt_sums(cutoff, 2)
    coarse[cutoff] = lpt_sums(cutoff, 1)[-1]
    rows.append([cutoff, 1, f"{order}LPT", "", "", residual(coarse[cutoff], converged[cutoff]), ""])
rows.append(["sphere", 2, f"{order - 1}LPT", "", "", residual(lower, converged["sphere"]), ""])

large = pmsim.Simulation(experiment.config.replace({"box": {"size": 100, "particles": 64}}))
papers_box = large.lpt(1, redshift)
to_papers_box = converged["cube"].std() / papers_box.gather(papers_box.local_displacements()).std()

figure = Figure(figsize=(6.4, 4.4), layout="constrained")
axes = figure.add_subplot(xlabel="cost, in the paper's steps", ylabel="residual against LPT")
start("cube", 1).run()  # loads the kernels
for (cutoff, load), settings in RUNS.items():
    for steps, resample in settings:
        simulation, clock = start(cutoff, load, steps, resample), time.process_time()
        psi, seconds = at_coarse_sites(simulation.run()), time.process_time() - clock
        unit = unit or seconds
        residuals = [residual(psi, reference[cutoff]) for reference in (converged, coarse)]
        rows.append([cutoff, load, steps, resample, seconds / unit, *residuals])
    points = [row[4:6] for row in rows[-len(settings) :]]
    axes.loglog(*np.transpose(points), "o-", label=f"{cutoff}, load {load}")
axes.legend()
if experiment.is_root:
    titles = ["cutoff", "load", "steps", "copies", "cost", "residual", "against the coarse LPT"]
    titles, rows = [*titles, "scaled"], [[*row, row[5] * to_papers_box] for row in rows]
    save_table(experiment.results / "fluid_limit.md", titles, rows)
    figure.savefig(experiment.results / "fluid_limit.png", dpi=90)
