"""How little the presets' P(k) depends on the outputs, and how right it is on coarse lattices."""

from typing import Any

import numpy as np
from common import Experiment, save_table

import pmsim
from pmsim.convergence.measures import observe

PRESETS = ("nbody", "pm")
REDSHIFTS = [3.0, 1.0, 0.0]
MORE_OUTPUTS = {
    "z = 50": [50],
    "Five from z = 127 to 20": [127, 80, 50, 30, 20],
    "Seven from z = 15 to 4": [15, 12, 10, 8, 6, 5, 4],
    "Forty, even in ln a": (1 / np.geomspace(0.02, 0.93, 40) - 1).tolist(),
}
COARSE = (8, 16, 32, 100)  # Mpc/h

experiment = Experiment(__doc__, particles=48)
side = experiment.side


def power(preset: str, spacing: float, changes: dict[str, Any]) -> np.ndarray:
    """P at the REDSHIFTS, in three bands up to k = 1/d."""
    box = {"size": spacing * side, "particles": side}
    config = experiment.config.replace(
        {"preset": preset, "box": box, "output.redshifts": REDSHIFTS}
    )

    def bands(matter: Any) -> dict[str, np.ndarray]:
        found = pmsim.power_spectrum(matter, mesh=2 * side)
        inside = (abs(found.k * spacing - kd) < 0.15 for kd in (0.35, 0.65, 0.95))
        return {"P": np.array([found.power[k_bins].mean() for k_bins in inside])}

    run = observe(pmsim.Simulation(config.replace(changes)), bands)
    return np.array([run[z]["P"] for z in REDSHIFTS])


def worst(ours: np.ndarray, theirs: np.ndarray) -> str:
    return f"{100 * max((ours / theirs - 1).ravel(), key=abs):+.2f}"


by_outputs = []
for preset in PRESETS:
    for spacing in (2, 4):
        plain = power(preset, spacing, {})
        lists = ({"output.redshifts": more + REDSHIFTS} for more in MORE_OUTPUTS.values())
        errors = [worst(power(preset, spacing, changes), plain) for changes in lists]
        by_outputs.append([preset, spacing, *errors])
finer = {spacing: power("nbody", spacing, {"box.particles": 2 * side}) for spacing in COARSE}
by_spacing = [[p, *(worst(power(p, d, {}), finer[d]) for d in COARSE)] for p in PRESETS]
if experiment.is_root:
    save_table(experiment.results / "outputs.md", ["Preset", "d", *MORE_OUTPUTS], by_outputs)
    save_table(experiment.results / "coarse.md", ["Preset", *map(str, COARSE)], by_spacing)
