"""The σ8 with which pm best fits the field of nbody in redshift space, at the true phases."""

import numpy as np
from common import Experiment, save_table

import pmsim

TRUTH = 0.8
TRIED = TRUTH + np.linspace(-0.04, 0.04, 5)
SPACING = 2  # Mpc/h
CELL = 8

experiment = Experiment(__doc__, particles=96)
size = SPACING * experiment.side


def field(z: float, preset: str, sigma8: float, is_corrected: bool = False) -> np.ndarray:
    """The density in redshift space, along each of the three axes."""
    changes = {"preset": preset, "box.size": size, "time.z_end": z, "cosmology.sigma8": sigma8}
    config = experiment.config.replace(changes | {"output.correct_velocities": is_corrected})
    state = pmsim.Simulation(config).run()
    return np.array([pmsim.grid(state, size // CELL, axis=axis).density for axis in "xyz"])


rows = []
for z in (1, 0):
    data = field(z, "nbody", TRUTH)
    row = [z]
    for is_corrected in (True, False):
        misfits = [np.square(field(z, "pm", s, is_corrected) - data).mean() for s in TRIED]
        curvature, slope, _ = np.polyfit(TRIED, misfits, 2)
        row.append(100 * (-slope / (2 * curvature) / TRUTH - 1))
    rows.append(row)
if experiment.is_root:
    titles = ["z", "% in σ8", "Without the velocities' correction"]
    save_table(experiment.results / "fit_sigma8.md", titles, rows)
