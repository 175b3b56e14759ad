"""The measured P_cb over CAMB's linear one, in a box so large that it stays linear."""

import camb
import numpy as np
from common import Experiment, save_table

import pmsim

experiment = Experiment(__doc__, particles=96)
side, size, REDSHIFTS, KS = experiment.side, 3000, (3, 1, 0), (0.005, 0.01, 0.02, 0.04)
radius, rows = np.linalg.norm(np.mgrid[(slice(-24, 25),) * 3], axis=0), []
for m_nu in (0.1, 0.3):
    config = experiment.config.replace(
        {
            "box.size": size,
            "cosmology": {"m_nu": m_nu, "A_s": 2.1e-13},  # so low that nothing is nonlinear
            "initial": {"spectrum": "camb", "fixed": True},
            "output.redshifts": REDSHIFTS,
            "compute.precision": "double",
        }
    )
    c = config.cosmology
    densities = {
        "ombh2": c.omega_b * c.h**2,
        "omch2": (c.omega_m - c.omega_b) * c.h**2 - m_nu / 93.14,
    }
    parameters = camb.set_params(
        H0=100 * c.h,
        ns=c.n_s,
        As=c.A_s,
        mnu=m_nu,
        num_massive_neutrinos=3,
        WantCls=False,
        **densities,
    )
    results = camb.get_results(
        parameters.set_matter_power(redshifts=REDSHIFTS, kmax=2, silent=True)
    )
    cold = results.get_matter_power_interpolator(False, "delta_nonu", "delta_nonu")
    simulation = pmsim.Simulation(config)
    for step in (step for step in simulation if np.isclose(step.redshift, REDSHIFTS).any()):
        power, z = pmsim.power_spectrum(simulation.state).power, round(step.redshift)
        shells = [min(int(k * size / (2 * np.pi)), side // 2) for k in KS]
        linear = [
            cold.P(z, np.sort(radius[radius // 1 == b]) * 2 * np.pi / size).mean() for b in shells
        ]
        rows.append(
            [
                m_nu,
                z,
                *(
                    f"{100 * (power[b - 1] / p - 1):+.2f}"
                    for b, p in zip(shells, linear, strict=True)
                ),
            ]
        )
if experiment.is_root:
    save_table(
        experiment.results / "neutrinos.md", ["eV", "z", *(f"% at k = {k}" for k in KS)], rows
    )
