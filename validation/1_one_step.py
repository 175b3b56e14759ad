"""One step from the Big Bang against LPT: residuals of displacement, velocity and density."""

import numpy as np
from common import Experiment, first_plane, peak_gib, save_slices, save_table

import pmsim

experiment = Experiment(__doc__, particles=128, orders=4, redshift=18)
redshift, orders = experiment.arguments.redshift, experiment.arguments.orders


def slices(state: pmsim.State) -> dict[str, np.ndarray]:
    return {
        "Ψx [Mpc/h]": first_plane(state, state.local_displacements(slice(1)))[..., 0],
        "vx [km/s]": first_plane(state, state.local_velocities(slice(1)))[..., 0],
        "δ": pmsim.density_slice(state, mesh=experiment.side, resample=2, assignment="pcs"),
    }


step = experiment.step(redshift)
ours, table = slices(step), []
panels: dict[str, dict[str, np.ndarray]] = {name: {} for name in ours}
for order in range(1, orders + 1):
    theory = experiment.lpt(order, redshift)
    residuals = [pmsim.residual(step, theory, field) for field in ("displacement", "velocity")]
    for name, values in slices(theory).items():
        panels[name][f"step − {order}LPT"] = ours[name] - values
    table.append(
        [f"{order}LPT", *residuals, panels["δ"][f"step − {order}LPT"].std(), peak_gib(step)]
    )
    del theory

if step.rank == 0:
    name = experiment.results / f"one_step_z{redshift}"
    titles = ["against", "displacement", "velocity", "rms δ in the slice", "peak memory, GiB"]
    save_table(name.with_suffix(".md"), titles, table)
    save_slices(name.with_suffix(".png"), experiment.size, panels)
