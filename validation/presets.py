"""How far each preset can be trusted, at several spacings, and its error against its cost.

The default seed gives a cluster of over 1e15 Msun/h at spacings from 1 Mpc/h.
"""

import time
from pathlib import Path

import numpy as np
from common import Experiment, save_table
from converged import TITLES, compared, converged, measured
from matplotlib.figure import Figure

import pmsim

experiment = Experiment(__doc__, particles=96, seed=2, spacings=3)
side, RUNS = experiment.side, (None, "fast", "balanced-v2", "precise-v2", "balanced", "precise")
GADGET = np.load(Path(__file__).parents[1] / "tests" / "data" / "gadget4_128.npz")


def against_a_converged_run(spacing: float) -> list[list]:
    changes = {"box.size": side * spacing, "initial.seed": experiment.arguments.seed}
    config, rows = experiment.config.replace(changes), []
    reference = converged(config)
    for preset in RUNS:
        cells = compared(measured(config.replace({"preset": preset})), reference)
        rows.append([spacing, reference[0].halos.mass.max(initial=0), preset or "none", *cells])
    return rows


def against_gadget(preset: str | None) -> tuple[float, np.ndarray, list[float]]:
    """Core seconds, the error in P(k), and halo counts over Gadget-4's."""
    config = pmsim.Config(preset=preset, box={"size": 128, "particles": 64}, initial={"seed": 2026})
    pmsim.Simulation(config.replace({"time.steps": 8})).run()  # loads the kernels
    start = time.process_time()
    state = pmsim.Simulation(config).run()
    seconds = state.gather(np.array([time.process_time() - start])).sum()
    members = pmsim.find_halos(state).members
    counts = [(members >= n).sum() / (GADGET["halo_members"] >= n).sum() for n in (20, 50, 100)]
    return seconds, pmsim.power_spectrum(state, mesh=128).power / GADGET["power"] - 1, counts


results = {preset or "no preset": against_gadget(preset) for preset in RUNS}
figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
for name, (seconds, errors, _) in results.items():
    point = seconds, 100 * abs(errors[GADGET["k"] <= 2]).max()
    left.semilogy(*point, "o")
    left.annotate(name, point, (6, 4), textcoords="offset points")
    right.semilogx(GADGET["k"], 100 * errors, label=name)
left.margins(x=0.2)
left.set(xlabel="core seconds, 64³ particles", ylabel="largest error in P up to k = 2 h/Mpc [%]")
left.set_yticks([0.3, 1, 3, 10, 30], ["0.3", "1", "3", "10", "30"])
left.set(xlim=(0, None), ylim=(0.3, 60))
right.axhspan(-1, 1, color="0.9")
right.set(xlabel="k [h/Mpc]", ylabel="P over Gadget-4's, less one [%]", ylim=(-15, 8))
right.legend()

ks = (0.3, 0.5, 0.7, 1, 1.5, 2, 3)
if experiment.is_root:
    figure.savefig(experiment.results / "presets.png", dpi=90)
    rows = [[n, s, *100 * np.interp(ks, GADGET["k"], e), *c] for n, (s, e, c) in results.items()]
    titles = ["preset", "core seconds", *(f"% at {k}" for k in ks), "≥ 20", "≥ 50", "≥ 100"]
    save_table(experiment.results / "gadget4.md", titles, rows)

table = []
for spacing in (4, 2, 1, 0.5)[: experiment.arguments.spacings]:
    table += against_a_converged_run(spacing)
    if experiment.is_root:
        titles = ["spacing", "largest", "preset", *TITLES]
        save_table(experiment.results / "presets.md", titles, table)
