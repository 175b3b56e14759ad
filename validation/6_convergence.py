"""Beyond the paper: to what k each number of steps and each mesh gives P(k) at z = 0.

The particles are 500/256 Mpc/h apart. Each run is compared with one of twice the particles per side
and 60 steps, which has the same large-scale modes, and with CAMB's HMcode. Needs the `camb` extra.
"""

import camb
import numpy as np
from common import Experiment, save_table
from matplotlib.figure import Figure

import pmsim

experiment = Experiment(__doc__, particles=128)
side = experiment.side
config = experiment.config.replace(
    {"box.size": side * 500 / 256, "initial.spectrum": "camb", "initial.fixed": True}
)
RUNS = [("powerfrog", steps, 2) for steps in (5, 10, 20, 40)]
RUNS += [("bullfrog", 10, 2), ("fastpm", 10, 2), ("powerfrog", 10, 1), ("powerfrog", 40, 1)]
RUNS += [("powerfrog", 10, 3), ("powerfrog", 40, 3)]


def hmcode(k: np.ndarray) -> np.ndarray:
    c = config.completed().cosmology
    densities = {"ombh2": c.omega_b * c.h**2, "omch2": (c.omega_m - c.omega_b) * c.h**2, "mnu": 0}
    parameters = camb.set_params(H0=100 * c.h, ns=c.n_s, halofit_version="mead2020", **densities)
    parameters.set_matter_power(redshifts=[0], kmax=30, nonlinear=True, silent=True)
    parameters.WantCls = False
    parameters.InitPower.As *= (c.sigma8 / camb.get_results(parameters).get_sigma8_0()) ** 2
    return camb.get_results(parameters).get_matter_power_interpolator().P(0, k)


def trusted(ratio: np.ndarray, tolerance: float) -> str:
    """The last k before the ratio first strays from 1 by more than the tolerance."""
    (beyond,) = np.nonzero(abs(ratio - 1) > tolerance)
    if not beyond.size:
        return f"> {k[-1]:.2f}"
    return f"{k[beyond[0] - 1]:.2f}" if beyond[0] else "none"


finer = {"box.particles": 2 * side, "time.steps": 60, "time.integrator": "bullfrog"}
state = pmsim.Simulation(config.replace(finer)).run()
k, reference = (column[: side // 2] for column in pmsim.power_spectrum(state, mesh=2 * side)[:2])
outside, probes = hmcode(k), (0.3, 0.5, 1.0)

figure = Figure(figsize=(12, 4.5), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
right.semilogx(k, reference / outside, "k", label="reference")
table = [["reference", 60, 4, "", "", *np.interp(probes, k, reference / outside)]]
for integrator, steps, fineness in RUNS:
    changes = {
        "time.integrator": integrator,
        "time.steps": steps,
        "force.late.mesh": fineness * side,
    }
    state = pmsim.Simulation(config.replace(changes)).run()
    power = pmsim.power_spectrum(state).power[: side // 2]
    left.semilogx(k, power / reference)
    right.semilogx(k, power / outside, label=f"{integrator}, {steps} steps, mesh {fineness}N")
    limits = [trusted(power / reference, tolerance) for tolerance in (0.01, 0.05)]
    table.append([integrator, steps, fineness, *limits, *np.interp(probes, k, power / outside)])
for axes, name in ((left, "reference"), (right, "HMcode")):
    axes.axhspan(0.95, 1.05, color="0.92")
    axes.set(xlabel="k [h/Mpc]", ylabel=f"P / P of {name}", ylim=(0.6, 1.15))
figure.legend(loc="outside right center")

if state.rank == 0:
    titles = ["integrator", "steps", "mesh / N", "k to 1%", "k to 5%"]
    titles += [f"over HMcode at k = {probe}" for probe in probes]
    save_table(experiment.results / "convergence.md", titles, table)
    figure.savefig(experiment.results / "convergence.png", dpi=90)
