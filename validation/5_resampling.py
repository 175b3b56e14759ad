"""The density at z = 0 with and without 5³-fold resampling of the sheet."""

from common import Experiment, save_table
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import pmsim

experiment = Experiment(__doc__, particles=128, steps=20)
state = pmsim.Simulation(
    experiment.config.replace({"time.steps": experiment.arguments.steps})
).run()

figure, table = Figure(figsize=(11, 5), layout="constrained"), []
for axes, resample in zip(figure.subplots(1, 2), (1, 5), strict=True):
    density = pmsim.density_slice(state, resample=resample)
    options = {"origin": "lower", "cmap": "magma", "norm": LogNorm(0.01, 100)}
    image = axes.imshow(density.T.clip(0.01), extent=(0, experiment.size) * 2, **options)
    axes.set(title=f"resample = {resample}", xlabel="y [Mpc/h]", ylabel="z [Mpc/h]")
    table.append([resample, (density == 0).mean(), density.max()])
figure.colorbar(image, label="density / mean")

if state.rank == 0:
    titles = ["resample", "share of empty cells", "highest density"]
    save_table(experiment.results / "resampling.md", titles, table)
    figure.savefig(experiment.results / "resampling.png", dpi=90)
