"""The one-step residual with each technique left out, and with other integrators and forces."""

from common import TREE, Experiment, save_table
from matplotlib.figure import Figure

import pmsim

experiment = Experiment(__doc__, particles=128)
CASES = {
    "all techniques": {},
    "no interlacing": {"force.early.interlace": 1},
    "fd4 gradient": {"force.early.gradient": "fd4"},
    "mesh = particles": {"force.early.mesh": experiment.side},
    "CIC": {"force.early.assignment": "cic"},
    "no deconvolution": {"force.early.deconvolve": False},
    "no resampling": {"force.early.resample": 1},
    "FastPM": {"time.integrator": "fastpm"},
    "NUFFT": {"force.early.method": "nufft", "force.early.modes": experiment.side * 7 // 4},
    "Tree-PM": TREE,
}
ORDERS = [f"{n}LPT" for n in range(1, 5)]

figure, table = Figure(figsize=(11, 8), layout="constrained"), []
for (left, right), redshift in zip(figure.subplots(2, 2), (18, 36), strict=True):
    theories = [experiment.lpt(order, redshift) for order in range(1, 5)]
    for name, changes in CASES.items():
        state = experiment.step(redshift, changes)
        residuals = [pmsim.residual(state, theory) for theory in theories]
        spectrum = pmsim.residual_spectrum(state, theories[-1])
        style = {"label": name, "linestyle": "--" if name == "NUFFT" else "-"}
        left.semilogy(ORDERS, residuals, marker="o", **style)
        right.loglog(spectrum.k, spectrum.power, **style)
        table.append([str(redshift), name, *residuals])
    whole = pmsim.residual_spectrum(theories[-1])
    right.loglog(whole.k, whole.power, "k:", label="4LPT itself")
    left.set(title=f"z = {redshift}", ylabel="rms(Ψ − Ψ_LPT) / rms(Ψ_LPT)")
    right.set(xlabel="k [h/Mpc]", ylabel="power of Ψ − Ψ_4LPT [(Mpc/h)⁵]")
figure.legend(*right.get_legend_handles_labels(), loc="outside right center")

if state.rank == 0:
    save_table(experiment.results / "ablation.md", ["z", "case", *ORDERS], table)
    figure.savefig(experiment.results / "ablation.png", dpi=90)
