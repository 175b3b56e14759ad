"""The nonlinear boost of `nbody`, from a pair of fixed runs, against EuclidEmulator2."""

import euclidemu2
import numpy as np
from common import Experiment, save_table

import pmsim

experiment = Experiment(__doc__, particles=160, size=500)
side, size, KS = experiment.side, experiment.arguments.size, (0.1, 0.2, 0.3, 0.5, 0.7, 1.0)
settings = {
    "preset": "nbody",
    "box.size": size,
    "output.redshifts": [1, 0],
    "cosmology.A_s": 2.1e-9,
}
config = experiment.config.replace(settings | {"initial": {"spectrum": "camb", "fixed": True}})

powers: dict[int, list[np.ndarray]] = {0: [], 1: []}
for inverted in (False, True):
    simulation = pmsim.Simulation(config.replace({"initial.inverted": inverted}))
    for step in simulation:
        if np.isclose(step.redshift, [1, 0]).any():
            k, power = pmsim.power_spectrum(simulation.state)[:2]
            powers[round(step.redshift)].append(power[: side // 2])

c, n = config.cosmology, np.arange(-side // 2, side // 2 + 1) ** 2
modes = np.bincount((n[:, None, None] + n[:, None] + n).ravel())[1 : (side // 2 + 1) ** 2]
radius = np.sqrt(1 + np.arange(len(modes)))
theirs = {"As": c.A_s, "ns": c.n_s, "Omb": c.omega_b, "Omm": c.omega_m, "h": c.h}
emulated_k, boosts = euclidemu2.PyEuclidEmulator().get_boost(
    theirs | {"mnu": 0, "w": -1, "wa": 0}, [0, 1]
)
rows = []
for z, pair in powers.items():
    at, k_bins = 2 * np.pi / size * radius, radius.astype(int)
    nonlinear = simulation.linear_power(at, z) * np.interp(at, emulated_k, boosts[z])
    ratio = (
        np.mean(pair, axis=0)
        * np.bincount(k_bins, modes)[1:]
        / np.bincount(k_bins, modes * nonlinear)[1:]
    )
    bands = [abs(np.log(k[: side // 2] / middle)) < 0.15 for middle in KS]
    rows.append([z, *(f"{ratio[band].mean():.3f}" if band.any() else "" for band in bands)])
if experiment.is_root:
    save_table(experiment.results / "boost.md", ["z", *(f"k = {middle}" for middle in KS)], rows)
