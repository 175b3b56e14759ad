"""Draws overview.png, the picture of the README. It runs for a few minutes, into results/."""

from pathlib import Path

import h5py
import healpy
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import pmsim

SIZE = 160  # Mpc/h
THICKNESS = 12  # of the slice, in Mpc/h
FOLDER = Path("results/overview")

config = pmsim.Config(
    box={"size": SIZE, "particles": 144},
    output={"directory": FOLDER, "trees": True},
    lightcone={"z_max": 0.027, "nside": 128, "shells": 3},
)
pmsim.run(config, resume=True)

figure = Figure(figsize=(13, 4), layout="constrained")
matter, galaxies, sky = figure.subplots(1, 3, width_ratios=(1, 1, 1.5))

snapshot = pmsim.open_snapshot(FOLDER / "snapshot_000.hdf5")
density = gaussian_filter(pmsim.density_slice(snapshot, mesh=400, thickness=THICKNESS), 0.8)
colours = {"cmap": "magma", "origin": "lower"}
matter.imshow(density.T + 0.1, extent=(0, SIZE, 0, SIZE), norm=LogNorm(0.25, 60), **colours)
matter.set(title="Dark matter", xlabel="Mpc/h", ylabel="Mpc/h")

subhalos = pmsim.open_subhalos(FOLDER / "subhalos_000.hdf5")
subhalos = subhalos[subhalos.position[:, 0] < THICKNESS]
for name, is_central, colour in (("centrals", True, "C0"), ("satellites", False, "C1")):
    chosen = subhalos[subhalos.is_central == is_central]
    areas = 3 * (chosen.m_peak / 3e12) ** (2 / 3)
    galaxies.scatter(*chosen.position[:, 1:].T, areas, colour, label=name, alpha=0.8, linewidths=0)
galaxies.set(title="Subhalos in the same slice", xlabel="Mpc/h", xlim=(0, SIZE), ylim=(0, SIZE))
galaxies.set_aspect("equal")
galaxies.legend(loc="upper left", fontsize="small")

with h5py.File(FOLDER / "lightcone.hdf5") as file:
    shell = healpy.smoothing(file["counts"][-1] / file["mean_counts"][-1], fwhm=np.radians(1.2))
projection = healpy.projector.MollweideProj(xsize=900)
image = projection.projmap(np.maximum(shell, 0.1), lambda x, y, z: healpy.vec2pix(128, x, y, z))
sky.imshow(np.ma.masked_invalid(image), norm=LogNorm(0.2, 30), **colours)
sky.set_title("One shell of the lightcone")
sky.set_axis_off()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
