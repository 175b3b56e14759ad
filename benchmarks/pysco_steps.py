"""Times a few steps of PySCo for benchmark.py. It runs in PySCo's own venv, without pmsim.

Arguments: particles per side, box size, threads, a scratch folder. Prints the seconds as JSON.
"""

import json
import sys
import time

import numpy as np
import pysco

side, size, threads, scratch = int(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
integration, seconds = sys.modules["integration"], []  # PySCo imports its modules by bare names
integrate = integration.integrate


def timed_step(*arguments):
    start = time.perf_counter()
    result = integrate(*arguments)
    seconds.append(time.perf_counter() - start)
    if len(seconds) == 4:
        print(json.dumps(seconds[1:]))  # the first one compiles
        sys.exit()
    return result


integration.integrate = timed_step
k = np.geomspace(1e-4, 100, 500)
np.savetxt(f"{scratch}/spectrum.dat", np.c_[k, 3e6 * k / (1 + (k / 0.025) ** 1.6) ** 2.2])
cosmology = {"H0": 67.11, "Om_m": 0.3, "T_cmb": 2.726, "N_eff": 3.044, "w0": -1.0, "wa": 0.0}
start = {"z_start": 9, "seed": 1, "initial_conditions": "1LPT", "position_ICS": "center"}
start |= dict.fromkeys(("fixed_ICS", "paired_ICS", "dealiased_ICS"), False)
force = {"linear_newton_solver": "fft", "mass_scheme": "CIC", "gradient_stencil_order": 5}
steps = {"integrator": "leapfrog", "n_reorder": 50, "Courant_factor": 1.0, "max_aexp_stepping": 10}
box = {"theory": "newton", "boxlen": size, "npart": side**3, "ncoarse": round(np.log2(2 * side))}
files = {"base": scratch, "power_spectrum_file": f"{scratch}/spectrum.dat", "z_out": "[0]"}
files |= {"output_snapshot_format": "HDF5", "save_power_spectrum": "no", "verbose": 0}
pysco.run({"nthreads": threads} | cosmology | start | force | steps | box | files)
