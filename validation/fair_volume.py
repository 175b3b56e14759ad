"""The presets against a converged run, in a box so large that no single cluster decides.

The particles are 2 Mpc/h apart, so the default box is that of the benchmark.
"""

from itertools import pairwise

import numpy as np
from common import Experiment, save_table
from converged import REDSHIFTS, TITLES, compared, converged, matched, measured
from matplotlib.figure import Figure

experiment = Experiment(__doc__, particles=256)
config = experiment.config.replace({"box.size": 2 * experiment.side})
EDGES = 20, 50, 100, 300, np.inf  # particles within r200c
SPHERES = [(name, ends) for name in ("m200c", "m200m") for ends in pairwise(EDGES)]
SPHERES += [("concentration", (300, 1000))]

figure = Figure(figsize=(10, 3.6), layout="constrained")
panels = dict(zip(REDSHIFTS, figure.subplots(1, 2, sharey=True), strict=True))
reference, table, spheres = converged(config), [], []
for preset in (None, "fast", "balanced-v2", "precise-v2"):
    found, name = measured(config.replace({"preset": preset})), preset or "no preset"
    table.append([name, *compared(found, reference)])
    ratios = (matched(found[0].halos, reference[0].halos, kind, *ends) for kind, ends in SPHERES)
    spheres.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    for z, axes in panels.items():
        axes.semilogx(found[z].k, 100 * (found[z].power / reference[z].power - 1), label=name)

for z, axes in panels.items():
    axes.axhspan(-1, 1, color="0.9")
    axes.set(title=f"z = {z}", xlabel="k [h/Mpc]", ylim=(-8, 5))
panels[0].set_ylabel("P over the converged run's, less one [%]")
panels[0].legend()

if experiment.is_root:
    halos = reference[0].halos
    print(f"{len(halos)} halos at z = 0, up to {halos.mass.max(initial=0):.1e} Msun/h")
    save_table(experiment.results / "fair_volume.md", ["preset", *TITLES], table)
    titles = [f"{name} from {least}" for name, (least, _) in SPHERES]
    save_table(experiment.results / "spheres.md", ["preset", *titles], spheres)
    figure.savefig(experiment.results / "fair_volume.png", dpi=90)
