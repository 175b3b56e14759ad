"""How far each preset can be trusted, at several spacings, and its error against its cost.

The reference has the same particles, with 1.6 times the steps of `precise` and 6 substeps. The
default seed gives a cluster of over 1e15 Msun/h at spacings from 1 Mpc/h.
"""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import Experiment, save_table
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import pmsim

experiment = Experiment(__doc__, particles=96, seed=2, spacings=3)
side, RUNS = experiment.side, (None, "fast", "balanced-v2", "precise-v2", "balanced", "precise")
GADGET = np.load(Path(__file__).parents[1] / "tests" / "data" / "gadget4_128.npz")
logging.getLogger("pmsim").setLevel(logging.ERROR)  # that PM's spherical masses are low is shown
GADGET_SECONDS = 1640  # on one core of a 2.0 GHz Xeon
BINS = (20, 50), (50, 100), (100, 300), (300, np.inf)
SPHERES = [(name, ends) for name in ("m200c", "m200m") for ends in BINS]
SPHERES += [("concentration", (300, 1000))]


def measured(config: pmsim.Config) -> dict[int, tuple]:
    """At z = 1 and 0: the spectrum up to the particles' Nyquist wave number, and the halos."""
    simulation = pmsim.Simulation(config.replace({"output.redshifts": [1, 0]}))
    state, half = simulation.state, slice(side // 2)
    return {
        round(step.redshift): (
            *np.array(pmsim.power_spectrum(state)[:2])[:, half],
            pmsim.find_halos(state, overdensities=["200c", "200m"]),
        )
        for step in simulation
        if np.isclose(step.redshift, [1, 0]).any()
    }


def trusted(k: np.ndarray, ratio: np.ndarray, tolerance: float) -> str:
    """The last k before the ratio first strays from 1 by more than the tolerance."""
    (beyond,) = np.nonzero(abs(ratio - 1) > tolerance)
    if not beyond.size:
        return f"> {k[-1]:.2f}"
    return f"{k[beyond[0] - 1]:.2f}" if beyond[0] else "none"


def matched(halos: Any, theirs: Any, name: str, least: int, most: float = np.inf) -> float:
    """The median of ours over theirs, for their halos with so many particles within r200c."""
    count = theirs["m200c"] / (halos.mass[0] / halos.members[0])
    chosen = (least - 0.5 < count) & (count < most - 0.5)
    twins = KDTree(halos.centre, boxsize=halos.box_size).query(theirs["centre"][chosen])[1]
    return np.median(getattr(halos, name)[twins] / theirs[name][chosen]) if chosen.any() else np.nan


def against_a_converged_run(spacing: float) -> list[list]:
    changes = {"box.size": side * spacing, "initial.seed": experiment.arguments.seed}
    config, rows = experiment.config.replace(changes), []
    steps = round(1.6 * config.replace({"preset": "precise"}).completed().time.steps)
    finer = {"preset": "precise", "time.steps": steps, "force.late.substeps": 6}
    reference = measured(config.replace(finer))
    for preset in RUNS:
        found, cells = measured(config.replace({"preset": preset})), []
        for z in (0, 1):
            (k, power, halos), (_, expected, theirs) = found[z], reference[z]
            cells += [trusted(k, power / expected, tolerance) for tolerance in (0.01, 0.05)]
            cells.append(f"{100 * abs(power / expected - 1)[k <= 3].max():.1f}")
            cells.append(f"{len(halos) / max(len(theirs), 1):.2f}")
            cells.append(f"{matched(halos, vars(theirs), 'm200c', 100):.2f}")
        if spacing == 2:
            ours, theirs = found[0][2], vars(reference[0][2])
            ratios = (matched(ours, theirs, name, *ends) for name, ends in SPHERES)
            spheres.append([preset or "none", *(f"{ratio:.2f}" for ratio in ratios)])
        rows.append([spacing, reference[0][2].mass.max(initial=0), preset or "none", *cells])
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
    left.loglog(*point, "o")
    left.annotate(name, point, (6, -10 if name == "precise-v2" else 4), textcoords="offset points")
    right.semilogx(GADGET["k"], 100 * errors, label=name)
left.axvline(GADGET_SECONDS, color="k")
left.text(0.9 * GADGET_SECONDS, 2, "Gadget-4\n(the reference,\non another CPU)", ha="right")
left.set(xlabel="core seconds, 64³ particles", ylabel="largest error in P up to k = 2 h/Mpc [%]")
left.set_yticks([0.3, 1, 3, 10, 30], ["0.3", "1", "3", "10", "30"])
left.set_ylim(0.3, 60)
right.axhspan(-1, 1, color="0.9")
right.set(xlabel="k [h/Mpc]", ylabel="P over Gadget-4's, less one [%]", ylim=(-15, 8))
right.legend()

ks = (0.3, 0.5, 0.7, 1, 1.5, 2, 3)
if experiment.is_root:
    figure.savefig(experiment.results / "presets.png", dpi=90)
    rows = [[n, s, *100 * np.interp(ks, GADGET["k"], e), *c] for n, (s, e, c) in results.items()]
    titles = ["preset", "core seconds", *(f"% at {k}" for k in ks), "≥ 20", "≥ 50", "≥ 100"]
    save_table(experiment.results / "gadget4.md", titles, rows)

table, spheres = [], []
for spacing in (4, 2, 1, 0.5)[: experiment.arguments.spacings]:
    table += against_a_converged_run(spacing)
    titles = [
        f"z = {z}: {what}" for z in (0, 1) for what in ("1%", "5%", "worst %", "halos", "M200c")
    ]
    if experiment.is_root:
        save_table(
            experiment.results / "presets.md", ["spacing", "largest", "preset", *titles], table
        )
if experiment.is_root:
    titles = [f"{name} from {least}" for name, (least, _) in SPHERES]
    save_table(experiment.results / "spheres.md", ["preset", *titles], spheres)
