"""How often the verdicts of `pmsim accuracy` are right, against references that it does not use.

    python validation/calibration.py

The truth for each case comes from a box with another seed, and 27 times its particles. All runs
are kept in the results, for the next call.
"""

import argparse
import logging
import pickle
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import save_table

import pmsim
from pmsim.convergence.accuracy import judge
from pmsim.convergence.comparison import SPECTRA, spectrum_errors
from pmsim.convergence.measures import Run, measure, observe
from pmsim.convergence.reach import Reach, crossing, smoothed
from pmsim.convergence.report import TOLERANCES
from pmsim.parallel.team import Team

FACTOR = 1.3
OUTCOMES = ["within 1.3", "too hopeful", "too modest", "cannot tell", "of those, wrong bounds"]


class Universe(NamedTuple):
    spacing: float  # Mpc/h
    side: int  # of the box that tells the truth
    cosmology: dict[str, float]
    redshifts: list[float]
    cases: list[dict[str, Any]]


UNIVERSES = [
    Universe(
        spacing=4,
        side=48,
        cosmology={"sigma8": 0.95, "omega_m": 0.38},
        redshifts=[1.5, 0],
        cases=[
            {"preset": "nbody"},
            {"preset": "pm"},
            {"preset": "nbody", "time.steps": 6},
            {"preset": "nbody", "force.late.shell_kicks": 0},
            {"preset": "paper"},
        ],
    ),
    Universe(
        spacing=2,
        side=40,
        cosmology={},
        redshifts=[1, 0],
        cases=[
            {"preset": "nbody"},
            {"preset": "pm"},
            {"preset": "paper"},
            {"preset": "nbody", "force.late.softening": 0.4},
            {"preset": "nbody", "time.steps": 3},
        ],
    ),
    Universe(
        spacing=1,
        side=32,
        cosmology={"sigma8": 0.7, "omega_m": 0.25, "w0": -0.85},
        redshifts=[3, 1.5],
        cases=[
            {"preset": "nbody"},
            {"preset": "pm"},
            {"preset": "paper"},
            {"preset": "paper", "time.steps": 20, "force.late.mesh": 512},
        ],
    ),
]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, help="per side, in every box; for a quick try")
    parser.add_argument("--universes", type=int, default=len(UNIVERSES), help="how many to take")
    parser.add_argument("--results", type=Path, default=Path("results"))
    return parser.parse_args()


def config_of(universe: Universe, case: dict[str, Any], side: int, seed: int) -> pmsim.Config:
    """The case in a box of side³ spacings. Its own mesh is for a side of 512."""
    if "force.late.mesh" in case:
        case = case | {"force.late.mesh": case["force.late.mesh"] * side // 512}
    return pmsim.Config(
        box={"size": side * universe.spacing, "particles": side},
        cosmology=universe.cosmology,
        initial={"seed": seed},
        time={"z_end": universe.redshifts[-1]},
        output={"redshifts": universe.redshifts},
    ).replace(case)


def measured(config: pmsim.Config, side: int) -> Run:
    key = config.to_toml()
    if key not in known:
        known[key] = observe(pmsim.Simulation(config), partial(measure, mesh=2 * side))
    return known[key]


def outcome(verdict: Reach, truth: float, last: float) -> list[str]:
    """Reaches beyond the `last` wave number count as that."""
    ratio = min(verdict.k, last) / min(truth, last)
    if verdict.doubt:
        is_wrong = ratio > FACTOR if verdict.bound == ">" else ratio < 1 / FACTOR
        return ["cannot tell", "of those, wrong bounds"] if is_wrong else ["cannot tell"]
    if ratio > FACTOR:
        return ["too hopeful"]
    return ["too modest"] if ratio < 1 / FACTOR else ["within 1.3"]


def calibrate(universe: Universe, case: dict[str, Any]) -> list[list[str]]:
    """Count the outcomes of one case's verdicts. Returns a row for each."""
    side = arguments.particles or universe.side
    report = judge(config_of(universe, case, 512, seed=1), team, arguments.particles, known=known)
    run = measured(config_of(universe, case, side, seed=77), side)
    finer = config_of(universe, {"preset": "nbody"}, side, seed=77)
    reference = measured(finer.replace({"box.particles": 3 * side}), side)
    rows = []
    for output, (z, theirs) in enumerate(reference.items()):
        for name in SPECTRA:
            error, _ = smoothed(theirs["k"], theirs["modes"], spectrum_errors(run[z], theirs, name))
            for tolerance in TOLERANCES:
                verdict = report.reach[name][tolerance][output]
                truth = crossing(theirs["k"], abs(error), tolerance)
                found = outcome(verdict, truth, report.k[-1])
                counts[name].update(found)
                if not verdict.doubt:
                    is_in_range = verdict.low <= truth <= verdict.high
                    counts[name].update({"told": 1, "in range": int(is_in_range)})
                about = [f"{universe.spacing:g}", str(case), f"{z:g}", name, f"{tolerance:.0%}"]
                rows.append([*about, f"{verdict.bound}{verdict.k:.2f}", f"{truth:.2f}", found[0]])
    return rows


arguments = parse()
arguments.results.mkdir(parents=True, exist_ok=True)
logging.getLogger("pmsim").setLevel(logging.ERROR)  # its warnings are of what is measured here
team = Team.start()
store = arguments.results / "calibration.pickle"
known = pickle.loads(store.read_bytes()) if store.exists() else {}
counts: dict[str, Counter] = {name: Counter() for name in SPECTRA}
table = []
for universe in UNIVERSES[: arguments.universes]:
    for case in universe.cases:
        table += calibrate(universe, case)
        if team.comm.is_root:
            store.write_bytes(pickle.dumps(known))
if team.comm.is_root:
    titles = ["d", "case", "z", "spectrum", "within", "verdict", "truth", "outcome"]
    save_table(arguments.results / "calibration_cases.md", titles, table)
    columns = [*OUTCOMES, "told", "in range"]
    summary = [[name, *np.array([counts[name][c] for c in columns], str)] for name in SPECTRA]
    save_table(arguments.results / "calibration.md", ["spectrum", *columns], summary)
