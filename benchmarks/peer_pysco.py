"""`python peer_pysco.py START END`: PySCo, with its own steps, as `peers.py` asks."""

import sys

import numpy as np
import pysco
from bench import timed

start = np.load(sys.argv[1])
size = float(start["size"])
side = len(start["positions"])
a = 1 / (1 + float(start["redshift"]))
end = {}


def given_particles(*_: object) -> list[np.ndarray]:
    """In PySCo's supercomoving units."""
    positions = (start["positions"] / size % 1).astype("f4") % 1
    velocities = (start["velocities"] * a / (100 * size)).astype("f4")
    return [np.ascontiguousarray(values.reshape(-1, 3)) for values in (positions, velocities)]


def keep(positions: np.ndarray, _: np.ndarray, parameters: dict) -> None:
    end.update(positions=size * positions, steps=parameters["nsteps"])


# PySCo imports its modules by bare names.
sys.modules["initial_conditions"].generate = given_particles
sys.modules["iostream"].write_snapshot_particles = keep
cosmology = {"H0": 100.0, "Om_m": float(start["omega_m"]), "w0": -1.0, "wa": 0.0}
cosmology |= {"T_cmb": 1e-3, "N_eff": 3.044}  # the others have no radiation
force = {"linear_newton_solver": "fft", "mass_scheme": "TSC", "gradient_stencil_order": 5}
steps = {"integrator": "leapfrog", "n_reorder": 50, "Courant_factor": 1.0, "max_aexp_stepping": 10}
box = {"theory": "newton", "boxlen": size, "npart": side**3, "ncoarse": round(np.log2(2 * side))}
times = {"z_start": 1 / a - 1, "z_out": "[0]"}
files = {"base": ".", "save_power_spectrum": "no", "verbose": 0}
parameters = {"nthreads": 1} | cosmology | force | steps | box | times | files
pysco.run(parameters)  # which compiles
seconds = timed(lambda: pysco.run(parameters))
np.savez(sys.argv[2], seconds=seconds, **end)
