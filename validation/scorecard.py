"""How right presets are in what users measure: the worst error at any redshift from 0 to 3.

    python validation/scorecard.py nbody pm

The references take about an hour of one core. They are kept in the results, for the next call.
"""

import argparse
import logging
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import save_table
from matplotlib.figure import Figure
from scores import (
    BOXES,
    CLUSTERS,
    FINER,
    Box,
    Run,
    bias_error,
    concentration_error,
    count_error,
    halo_error,
    largest_jump,
    load,
    save,
    simulate,
    spectrum_error,
    spread_error,
)

import pmsim
from pmsim.convergence.comparison import SPECTRA, spectrum_errors
from pmsim.convergence.reach import smoothed

TITLES = {  # by the reference
    "finer": [
        *("P to 1/d", "2/d", "π/d", "P0 to 0.6/d", "1/d", "P2 to 0.6/d", "1/d"),
        *("Spread at 1/d", "Counts from 20", "Bias", "Concentration"),
    ],
    "converged": [
        *("P0 to 1/d", "2/d", "P2 to 1/d", "2/d"),
        *("Dispersion from 50", "20", "M200c from 50", "20"),
    ],
}
PICTURE_TITLES = [
    "P(k), against 27 times the particles",
    "P0, against the same particles, converged",
    "P2 over P0, against the same",
]
SCANS = {"sigma8": np.linspace(0.6, 1.0, 21), "omega_m": np.linspace(0.2, 0.45, 21)}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="+")
    parser.add_argument("--particles", type=int, default=64, help="per side; default 64")
    parser.add_argument("--results", type=Path, default=Path("results"))
    parser.add_argument(
        "--box",
        nargs=4,
        type=float,
        action="append",
        metavar=("SPACING", "SIGMA8", "OMEGA_M", "SEED"),
        help="instead of the five usual ones; may be repeated",
    )
    parser.add_argument("--no-jumps", action="store_true", help="leave out the scans and the times")
    parsed = parser.parse_args()
    if parsed.particles < 32:
        parser.error("fewer than 32 --particles leave too few modes below k = 1/d")
    return parsed


def reference(box: Box, kind: str) -> Run:
    path = arguments.results / f"{kind}_{box.name}.npz"
    if path.exists():
        return load(path)
    run = simulate(getattr(box, kind)(), mesh=2 * box.side, finer=FINER if kind == "finer" else 1)
    if is_root:
        save(path, run)
    return run


def against_finer(run: Run, finer: Run, box: Box) -> list[float]:
    cells = [spectrum_error(run, finer, "P", kd / box.spacing) for kd in (1, 2, np.pi)]
    for name in ("P0", "P2"):
        cells += [spectrum_error(run, finer, name, kd / box.spacing) for kd in (0.6, 1)]
    cells += [spread_error(run, finer, box), count_error(run, finer, 20), bias_error(run, finer)]
    return [*cells, concentration_error(run, finer, box)]


def against_converged(run: Run, converged: Run, box: Box) -> list[float]:
    cells = []
    for name in ("P0", "P2"):
        cells += [spectrum_error(run, converged, name, kd / box.spacing) for kd in (1, 2)]
    for name in ("velocity_dispersion", "m200c"):
        cells += [halo_error(run, converged, name, least, box) for least in (50, 20)]
    return cells


def draw(path: Path, runs: dict[str, Run], box: Box, references: dict[str, Run]) -> None:
    """Draw each preset's errors in P, P0 and P2 at every redshift."""
    figure = Figure(figsize=(10.5, 2.7 * len(runs) + 0.5), layout="constrained")
    panels = figure.subplots(len(runs), len(SPECTRA), sharex=True, squeeze=False)
    for row, (preset, run) in zip(panels, runs.items(), strict=True):
        row[0].set_ylabel(f"{preset}: error [%]")
        for axes, name in zip(row, SPECTRA, strict=True):
            axes.axhspan(-1, 1, color="0.9")
            axes.axvline(1 / box.spacing, color="0.5", linestyle=":")
            for z, theirs in references[name].items():
                found = spectrum_errors(run[z], theirs, name)
                error, _ = smoothed(theirs["k"], theirs["modes"], found)
                shown = theirs["k"] <= 2.1 / box.spacing
                axes.plot(theirs["k"][shown], 100 * error[shown], label=f"z = {z:g}")
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, -3), max(high, 3))
    for top, bottom, title in zip(panels[0], panels[-1], PICTURE_TITLES, strict=True):
        top.set_title(title, fontsize=10)
        bottom.set_xlabel("k [h/Mpc]")
    panels[0, 0].legend(ncols=3, fontsize="small", loc="upper left")
    figure.savefig(path, dpi=100)


def rows_of(box: Box) -> dict[str, list[list[str]]]:
    """The box's rows of each table, by its reference."""
    finer = reference(box, "finer")
    converged = reference(box, "converged")
    runs = {name: simulate(box.config(name), mesh=2 * box.side) for name in arguments.presets}
    if is_root:
        references = {"P": finer, "P0": converged, "P2": converged}
        draw(arguments.results / f"scorecard_{box.name}.png", runs, box, references)
    rows: dict[str, list[list[str]]] = {"finer": [], "converged": []}
    for preset, run in runs.items():
        found = against_finer(run, finer, box), against_converged(run, converged, box)
        for table, errors in zip(rows.values(), found, strict=True):
            cells = ["" if np.isnan(error) else f"{error:+.1f}" for error in errors]
            table.append([f"{box.spacing:g}, {box.sigma8:g}, {box.omega_m:g}", preset, *cells])
    return rows


def jumps_and_time(preset: str) -> list[str]:
    config = replace(CLUSTERS, side=arguments.particles).config(preset)
    jumps = [f"{largest_jump(config, name, values):.2f}" for name, values in SCANS.items()]
    start = time.perf_counter()
    pmsim.Simulation(config.replace({"output.redshifts": [0]})).run()
    return [preset, *jumps, f"{time.perf_counter() - start:.1f}"]


arguments = parse()
arguments.results.mkdir(parents=True, exist_ok=True)
logging.getLogger("pmsim").setLevel(logging.ERROR)  # its warnings are of what is measured here
try:
    for name in arguments.presets:
        is_root = pmsim.Simulation(replace(CLUSTERS, side=8).config(name)).state.rank == 0
except pmsim.InputError as error:
    raise SystemExit(error) from None

boxes = [Box(*values[:3], seed=int(values[3])) for values in arguments.box or []] or BOXES
by_box = [rows_of(replace(box, side=arguments.particles)) for box in boxes]
for kind, titles in TITLES.items() if is_root else ():
    table = [row for rows in by_box for row in rows[kind]]
    name = "scorecard.md" if kind == "finer" else "scorecard_converged.md"
    save_table(arguments.results / name, ["d, σ8, Ω_m", "Preset", *titles], table)
if not arguments.no_jumps:
    smoothness = [jumps_and_time(preset) for preset in arguments.presets]
    if is_root:
        titles = ["Preset", "Jump with σ8", "With Ω_m", "Seconds to z = 0"]
        save_table(arguments.results / "jumps.md", titles, smoothness)
