"""Starts at z = 36 that share one continuation, against the 3LPT start at z = 3 and 0.

The paper continues with Gadget-4. Here it is pmsim's P³M force. `--starts 4` takes only the first
four: 3LPT, and PowerFrog with the paper's force and with two plain ones.
"""

import numpy as np
from common import PLAIN, SPACING, TREE, Experiment, save_table
from matplotlib.figure import Figure

import pmsim

experiment = Experiment(__doc__, particles=48, steps=40, starts=10)
COARSE = {"force.early.mesh": experiment.side}
SMOOTH = {"force.early.assignment": "tsc", "force.early.deconvolve": True}
LPT = {"initial.method": "lpt", "initial.redshift": 36}
PROBES = (1, 4, 16, 21)  # h/Mpc
STARTS = {
    "3LPT": LPT | {"initial.lpt_order": 3},
    "PowerFrog": {},
    "PowerFrog, plain": PLAIN | COARSE,
    "PowerFrog, plain with deconvolved TSC": PLAIN | COARSE | SMOOTH,
    "PowerFrog, mesh = particles": COARSE,
    "2LPT": LPT,
    "1LPT": LPT | {"initial.lpt_order": 1},
    "FastPM": {"time.integrator": "fastpm"},
    "NUFFT": {"force.early.method": "nufft", "force.early.modes": experiment.side * 7 // 4},
    "Tree-PM": TREE,
}


def continued(start: dict) -> dict[int, pmsim.State]:
    folder = experiment.results / "start"
    output = {"output.directory": folder, "output.plots": False, "output.precision": "double"}
    pmsim.run(
        experiment.config.replace({"time.steps": 1, "time.z_end": 36} | output | start),
        overwrite=True,
    )
    later = {
        "initial.method": "snapshot",
        "initial.snapshot": folder / "snapshot_000.hdf5",
        "time.integrator": "fastpm",
        "time.spacing": "log-a",
        "time.steps": experiment.arguments.steps,
        "output.redshifts": [3, 0],
        "force.early.steps": 0,
        "force.late": {"method": "p3m", "substeps": 4, "softening": 0.16 * SPACING},
    }
    simulation = pmsim.Simulation(experiment.config.replace(later))
    wanted = (step for step in simulation if np.isclose(step.redshift, [3, 0]).any())
    return {round(step.redshift): simulation.state.copy() for step in wanted}


figure, table = Figure(figsize=(13, 7), layout="constrained"), []
grid = dict(zip((3, 0), figure.subplots(2, 3, sharex=True), strict=True))
references = continued(STARTS.pop("3LPT"))
expected = {z: pmsim.bispectrum(state, bins=8) for z, state in references.items()}
for name, start in list(STARTS.items())[: experiment.arguments.starts - 1]:
    for z, state in continued(start).items():
        cross = pmsim.cross_spectrum(state, references[z])
        kept = slice(experiment.side // 2)  # up to the particles' Nyquist wave number
        curves = {
            "P / P_3LPT − 1": (cross.k[kept], cross.ratio[kept] - 1),
            "1 − cross-correlation": (cross.k[kept], 1 - cross.correlation[kept]),
            "B / B_3LPT − 1": (
                expected[z].k,
                pmsim.bispectrum(state, bins=8).bispectrum / expected[z].bispectrum - 1,
            ),
        }
        for axes, (label, curve) in zip(grid[z], curves.items(), strict=True):
            axes.semilogx(*curve, label=name)
            axes.set(title=f"z = {z}", xlabel="k [h/Mpc]", ylabel=label)
        grid[z][1].set_yscale("log")
        bands = [
            abs(np.log(cross.k / k)) <= max(0.1, abs(np.log(cross.k / k)).min()) for k in PROBES
        ]
        powers = [100 * (cross.ratio[band].mean() - 1) for band in bands[:-1]]
        largest = [abs(values).max() for _, values in curves.values()]
        table.append([str(z), name, *powers, cross.correlation[bands[-1]].mean(), *largest])
figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")

if state.rank == 0:
    titles = ["z", "start", *(f"% in P at k = {k}" for k in PROBES[:-1]), f"r at k = {PROBES[-1]}"]
    titles += [f"largest {label}" for label in curves]
    save_table(experiment.results / "late_times.md", titles, sorted(table, key=lambda row: row[0]))
    figure.savefig(experiment.results / "late_times.png", dpi=90)
