"""Each preset's halos at z = 0 against Watson's and Tinker's fits, by their number of particles."""

from itertools import pairwise

import numpy as np
from colossus.cosmology import cosmology
from colossus.lss import mass_function
from common import Experiment, save_table

import pmsim
from pmsim.halos.corrected_mass import corrected

experiment = Experiment(__doc__, particles=128)
config = experiment.config.replace({"box.size": 2 * experiment.side, "initial.fixed": True})
c, EDGES = config.completed().cosmology, np.array([20, 32, 50, 100, 300, 1000, 3000]) - 0.5
parameters = {"H0": 100 * c.h, "Om0": c.omega_m, "Ob0": c.omega_b, "sigma8": c.sigma8, "ns": c.n_s}
cosmology.setCosmology("ours", flat=True, persistence="", **parameters)


def expected(kind: str, low: float, high: float) -> float:
    """The fit's number of halos between two masses."""
    mass = np.geomspace(low, high, 50)
    model = "watson13" if kind == "fof" else "tinker08"
    density = mass_function.massFunction(mass, 0, mdef=kind, model=model, q_out="dndlnM")
    return np.trapezoid(density, np.log(mass)) * config.box.size**3


rows = []
for preset in ("paper", "pm", "nbody"):
    state = pmsim.Simulation(config.replace({"preset": preset})).run()
    spheres = ["200m", "200c"] if preset == "nbody" else []
    halos = pmsim.find_halos(state, overdensities=spheres)
    for kind in ("fof", *spheres):
        edges = state.particle_mass * corrected(
            EDGES, halos.mass_correction if kind == "fof" else 0
        )
        fit = np.array([expected(kind, *ends) for ends in pairwise(edges)])
        counts = pmsim.mass_function(halos, edges=edges, mass=kind).counts
        rows.append([kind, preset, *(f"{ratio:.2f}" for ratio in counts / fit)])
rows.append(["", "Poisson error", *(f"{error:.2f}" for error in fit**-0.5)])
if experiment.is_root:
    titles = ["mass", "preset", *(f"from {edge + 0.5:.0f}" for edge in EDGES[:-1])]
    save_table(experiment.results / "mass_function.md", titles, rows)
