"""Beyond the paper: how near a run to z = 18 comes to converged LPT, and at what cost.

A load of 2 has the same modes on a lattice twice as fine. That leaves room for the shorter waves
that the flow itself makes.
"""

import time

import numpy as np
from common import SPACING, Experiment, save_table
from matplotlib.figure import Figure

import pmsim

experiment = Experiment(__doc__, particles=48, order=8, redshift=18)
order, redshift = experiment.arguments.order, experiment.arguments.redshift
RUNS = {  # for each cutoff and load: steps, and sheet copies a side, which is also the mesh over N
    ("cube", 1): [(1, 2), (4, 2), (4, 4)],
    ("sphere", 1): [(1, 2), (2, 2), (4, 2), (4, 3), (8, 3), (8, 4)],
    ("sphere", 2): [(2, 1), (4, 2), (8, 2), (16, 2)],
}


def start(cutoff: str, load: int, steps: int, resample: int) -> pmsim.Simulation:
    side = load * experiment.side
    config = experiment.config.replace(
        {
            "box.particles": side,
            "initial.cutoff": cutoff,
            "time": {"z_end": redshift, "steps": steps, "integrator": "bullfrog"},
            "force.early": {"steps": steps, "resample": resample, "mesh": resample * side},
            "compute.precision": "double",
        }
    )
    if load == 1:
        return pmsim.Simulation(config)
    n = np.fft.fftfreq(side, 1 / side) ** 2
    inside = n[:, None, None] + n[:, None] + n <= (experiment.size / SPACING / 2) ** 2
    white = np.fft.fftn(np.random.default_rng(1).standard_normal((side,) * 3)) * inside
    return pmsim.Simulation(config, noise=np.fft.ifftn(white).real)


rows, unit, figure = [], 0.0, Figure(figsize=(6.4, 4.4), layout="constrained")
axes = figure.add_subplot(xlabel="cost, in the paper's steps", ylabel="residual against LPT")
start("cube", 1, 1, 2).run()  # loads the kernels
for (cutoff, load), settings in RUNS.items():
    best, lower = (start(cutoff, load, 1, 2).lpt(n, redshift) for n in (order, order - 1))
    for steps, resample in settings:
        simulation, clock = start(cutoff, load, steps, resample), time.perf_counter()
        state = simulation.run()
        seconds, residuals = (
            time.perf_counter() - clock,
            [pmsim.residual(s, best) for s in (state, lower)],
        )
        unit = unit or seconds
        rows.append([cutoff, load, steps, resample, seconds / unit, *residuals])
    axes.loglog(
        *zip(*(row[4:6] for row in rows[-len(settings) :]), strict=True),
        "o-",
        label=f"{cutoff}, load {load}",
    )
axes.legend()
if experiment.is_root:
    titles = ["cutoff", "load", "steps", "copies", "cost", "residual", "LPT's last order"]
    save_table(experiment.results / "fluid_limit.md", titles, rows)
    figure.savefig(experiment.results / "fluid_limit.png", dpi=90)
