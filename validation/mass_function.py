"""Each preset's halos at z = 0 against Watson's and Tinker's fits, by their number of particles."""

from itertools import pairwise

import numpy as np
from colossus.cosmology import cosmology
from colossus.lss import mass_function
from common import Experiment, save_table

import pmsim

experiment = Experiment(__doc__, particles=128)
config = experiment.config.replace({"box.size": 2 * experiment.side, "initial.fixed": True})
c, EDGES = config.completed().cosmology, np.array([20, 32, 50, 100, 300, 1000, 3000]) - 0.5
parameters = {"H0": 100 * c.h, "Om0": c.omega_m, "Ob0": c.omega_b, "sigma8": c.sigma8, "ns": c.n_s}
cosmology.setCosmology("ours", flat=True, persistence="", **parameters)


def expected(kind: str, low: float, high: float, particle_mass: float) -> float:
    """Watson's masses carry Warren's correction for few particles: n·(1 − n^−0.6)."""
    ends = (n * (1 - n**-0.6 * (kind == "fof")) for n in (low, high))
    mass, model = (
        particle_mass * np.geomspace(*ends, 50),
        "watson13" if kind == "fof" else "tinker08",
    )
    density = mass_function.massFunction(mass, 0, mdef=kind, model=model, q_out="dndlnM")
    return np.trapezoid(density, np.log(mass)) * config.box.size**3


rows = []
for preset in ("paper", "pm", "nbody"):
    state = pmsim.Simulation(config.replace({"preset": preset})).run()
    halos = pmsim.find_halos(state, overdensities=["200m", "200c"])
    for kind in ("fof", "200m", "200c"):
        fit = np.array([expected(kind, *ends, state.particle_mass) for ends in pairwise(EDGES)])
        counts = pmsim.mass_function(halos, edges=state.particle_mass * EDGES, mass=kind).counts
        rows.append([kind, preset, *(f"{ratio:.2f}" for ratio in counts / fit)])
rows.sort(key=lambda row: row[0], reverse=True)
rows.append(["", "Poisson error", *(f"{error:.2f}" for error in fit**-0.5)])
if experiment.is_root:
    titles = ["mass", "preset", *(f"from {edge + 0.5:.0f}" for edge in EDGES[:-1])]
    save_table(experiment.results / "mass_function.md", titles, rows)
