"""Angular spectra of the lightcone's shells and of its convergence against pyccl."""

from itertools import pairwise

import h5py
import numpy as np
import pyccl
from common import Experiment, save_table

import pmsim

experiment = Experiment(__doc__, particles=192)
folder, BANDS, NSIDE = experiment.results / "lightcone", (8, 16, 32, 64, 128), 256
output = {"directory": folder, "snapshot": "none"}
Z = np.linspace(0, 0.2, 201)
N = np.exp(-(((Z - 0.16) / 0.015) ** 2) / 2)
if experiment.is_root:
    np.savetxt(experiment.results / "nz.txt", np.c_[Z, N])
cone = {
    "z_max": 0.2,
    "nside": NSIDE,
    "shells": 14,
    "sources": [0.15, experiment.results / "nz.txt"],
}
config = experiment.config.replace(
    {"preset": "pm", "box.size": 1200, "lightcone": cone, "output": output}
)
pmsim.run(config, overwrite=True)

c = config.completed().cosmology
theory = pyccl.Cosmology(
    Omega_c=c.omega_m - c.omega_b,
    Omega_b=c.omega_b,
    h=c.h,
    n_s=c.n_s,
    sigma8=c.sigma8,
    transfer_function="eisenstein_hu",
)
with h5py.File(folder / "lightcone.hdf5") as file:
    edges = file["redshift_edges"][...]
ell, kappa, *shells, plane, spread = np.loadtxt(folder / "lightcone_spectra.txt")[: BANDS[-1]].T
window = np.exp(-ell * (ell + 1) * np.pi / (36 * NSIDE**2))  # of square pixels, for low ℓ


def shell_tracer(low: float, high: float) -> pyccl.Tracer:
    z = np.linspace(low - 0.002, high + 0.002, 2000)
    volume = theory.comoving_radial_distance(1 / (1 + z)) ** 2 / theory.h_over_h0(1 / (1 + z))
    dndz = z, volume * ((z > low) & (z < high))
    return pyccl.NumberCountsTracer(theory, has_rsd=False, dndz=dndz, bias=(z, np.ones_like(z)))


def compared(measured: np.ndarray, tracer: pyccl.Tracer, **how: int) -> list[str]:
    expected = pyccl.angular_cl(theory, tracer, tracer, ell[BANDS[0] :], **how)
    ratio, modes = measured[BANDS[0] :] / window[BANDS[0] :] / expected, 2 * ell[BANDS[0] :] + 1
    bands = [slice(low - BANDS[0], high - BANDS[0]) for low, high in pairwise(BANDS)]
    return [
        f"{np.average(ratio[b], weights=modes[b]):.2f} ± {(2 / modes[b].sum()) ** 0.5:.2f}"
        for b in bands
    ]


rows = [
    [
        f"z = {edges[n]:.3f} to {edges[n + 1]:.3f}",
        *compared(shells[n], shell_tracer(*edges[n : n + 2]), l_limber=200),
    ]
    for n in (7, 10, 13)
]
rows.append(
    ["κ", *compared(kappa, pyccl.CMBLensingTracer(theory, z_source=cone["z_max"], n_samples=500))]
)
rows.append(
    ["κ, z = 0.15", *compared(plane, pyccl.CMBLensingTracer(theory, z_source=0.15, n_samples=500))]
)
rows.append(["κ, n(z)", *compared(spread, pyccl.WeakLensingTracer(theory, dndz=(Z, N)))])
if experiment.is_root:
    titles = ["map", *(f"ℓ from {low}" for low in BANDS[:-1])]
    save_table(experiment.results / "lightcone.md", titles, rows)
