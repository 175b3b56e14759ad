"""The growth of P_cb and its rate against CAMB's, in a box whose waves stay linear."""

import camb
import numpy as np
from common import Experiment, save_table

import pmsim

SIZE = 1250  # Mpc/h
WAVES = np.array([1, 2, 4, 8])  # along x, in fundamentals
K = 2 * np.pi / SIZE * WAVES
REDSHIFTS = (3.0, 1.0, 0.0)
CHANGE = 0.01  # of ln a, over which CAMB's rate is taken


def by_camb(config: pmsim.Config, z: float) -> tuple[np.ndarray, np.ndarray]:
    """P over today's, and the growth rate."""
    c = config.cosmology
    cold = (c.omega_m - c.omega_b) * c.h**2 - c.m_nu / 93.14
    parameters = camb.set_params(
        H0=100 * c.h, ombh2=c.omega_b * c.h**2, omch2=cold, mnu=c.m_nu, num_massive_neutrinos=3
    )
    earlier = [(1 + z) * np.exp(n * CHANGE) - 1 for n in (2, 1)]
    times = [*earlier, z, 0] if z else [*earlier, z]
    results = camb.get_results(parameters.set_matter_power(times, kmax=0.2, silent=True))
    k, _, power = results.get_linear_matter_power_spectrum("delta_nonu", "delta_nonu")
    logs = [np.interp(K, k, np.log(row / power[0])) for row in power[::-1]]
    return np.exp(logs[2]), (logs[0] - 4 * logs[1] + 3 * logs[2]) / (4 * CHANGE)


def by_pmsim(config: pmsim.Config, z: float) -> tuple[np.ndarray, np.ndarray]:
    """The power of the displacements, and the growth rate from the velocities."""
    state = pmsim.Simulation(config.replace({"time.z_end": z})).run()
    fields = state.local_displacements(), state.local_velocities() / state.hubble_flow
    psi, flow = (np.fft.fft(state.gather(f[..., 0].mean(axis=(1, 2))))[WAVES] for f in fields)
    return abs(psi) ** 2, (flow / psi).real


experiment = Experiment(__doc__, particles=96)
rows = []
for m_nu in (0.1, 0.4):
    config = experiment.config.replace(
        {
            "preset": "pm",
            "box.size": SIZE,
            "cosmology": {"m_nu": m_nu, "A_s": 2.1e-13},  # so low that nothing is nonlinear
            "initial.spectrum": "camb",
            "force.early.z_end": 0,
            "compute.precision": "double",
        }
    )
    ours = {z: by_pmsim(config, z) for z in REDSHIFTS}
    for z, (power, rate) in ours.items():
        growth, their_rate = by_camb(config, z)
        errors = np.r_[power / ours[0][0] / growth, rate / their_rate] - 1
        rows.append([m_nu, z, *(f"{100 * error:+.2f}" for error in errors)])
if experiment.is_root:
    titles = [f"% in {name} at k = {k:.3f}" for name in ("P", "f") for k in K]
    save_table(experiment.results / "neutrinos.md", ["eV", "z", *titles], rows)
