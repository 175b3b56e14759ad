"""Repeats rows of Quijote's Latin hypercube from their seeds, and compares P(k) at z = 0.

Quijote (Villaescusa-Navarro et al. 2020) ran Gadget-3 with 512³ particles in 1000 Mpc/h, and the
seed of each row is its number. TABLE is its latin_hypercube_params.txt. SPECTRA is a .npy of P(k)
for each row, or an .npz with `power` and perhaps `k` and `rows`, in k bins one fundamental wide.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from common import save_table
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import pmsim
from pmsim.parallel.communicator import Communicator
from pmsim.parallel.launch import world

K_MAX, BANDS = 0.5, (0.1, 0.2, 0.3, 0.4, 0.5)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("spectra", type=Path)
    parser.add_argument("--rows", default="0:20")
    parser.add_argument("--particles", type=int, default=256)
    parser.add_argument("--preset", default="pm")
    parser.add_argument("--ranks-per-run", type=int, default=1)
    parser.add_argument("--results", type=Path, default=Path("results"))
    return parser.parse_args()


def published(path: Path, rows: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Their P(k) for these rows, in as many of our k bins as both have."""
    data = np.load(path)
    data = {"power": data} if isinstance(data, np.ndarray) else dict(data)
    power, listed = data["power"][:, : len(k)], list(data.get("rows", range(len(data["power"]))))
    k_bins = power.shape[1]
    if not np.allclose(data.get("k", k)[:k_bins], k[:k_bins], rtol=0.02):
        raise SystemExit(f"{path} has other k bins than a box of 1000 Mpc/h.")
    if missing := [row for row in rows.tolist() if row not in listed]:
        raise SystemExit(f"{path} lacks the rows {missing}. Choose others with --rows.")
    return power[[listed.index(row) for row in rows]]


def draw(path: Path, k: np.ndarray, errors: np.ndarray, sigma8: np.ndarray, title: str) -> None:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.axhspan(-1, 1, color="0.92", zorder=0)
    lines = LineCollection([np.column_stack([k, row]) for row in errors], array=sigma8, lw=1)
    figure.colorbar(axes.add_collection(lines), label=r"$\sigma_8$")
    axes.autoscale()
    axes.set(
        xlabel="k [h/Mpc]", ylabel="P over Quijote's, less one [%]", title=title, xlim=(0, k[-1])
    )
    figure.savefig(path, dpi=110)


def main() -> None:
    arguments = parse()
    name = f"quijote_{arguments.preset}_{arguments.particles}"
    config = pmsim.Config(
        preset=arguments.preset,
        box={"size": 1000, "particles": arguments.particles},
        initial={"generator": "ngenic", "spectrum": "camb"},
        output={"directory": arguments.results / name, "snapshot": "none", "plots": False},
    )
    how = {"rows": arguments.rows, "ranks_per_run": arguments.ranks_per_run}
    pmsim.suite(config, arguments.table, first_seed=0, resume=True, **how)
    if not Communicator(world()).is_root:
        return
    with h5py.File(arguments.results / name / "suite.hdf5") as file:
        rows = np.flatnonzero(file["done"])
        k = file["k"][rows[0]][: arguments.particles // 2]
        theirs = published(arguments.spectra, rows, k[k < K_MAX + k[0] / 2])
        k, ours = k[: theirs.shape[1]], file["power"][rows, -1, : theirs.shape[1]]
        cosmology = {
            key.removeprefix("cosmology."): values[rows]
            for key, values in file["parameters"].items()
            if key.startswith("cosmology.")
        }
    errors = 100 * (ours / theirs - 1)
    bands = [band for band in BANDS if band < k[-1] + 0.01]
    means = [errors[:, abs(k - band + 0.025) < 0.025].mean(axis=1) for band in bands]
    columns = [rows.astype(str), *cosmology.values(), *means, abs(errors).max(axis=1)]
    titles = ["Row", *cosmology, *(f"% just below k = {band}" for band in bands), "Worst k bin"]
    save_table(arguments.results / f"{name}.md", titles, zip(*columns, strict=True))
    largest = np.array([abs(errors[:, k < band + k[0] / 2]).max(axis=1) for band in bands])
    summary = [["median", *np.median(largest, axis=1)], ["worst", *largest.max(axis=1)]]
    titles = ["Row", *(f"Largest % up to k = {band}" for band in bands)]
    save_table(arguments.results / f"{name}_summary.md", titles, summary)
    title = (
        f"{len(rows)} rows of Quijote, by {arguments.preset} with {arguments.particles}³ particles"
    )
    draw(arguments.results / f"{name}.png", k, errors, cosmology["sigma8"], title)


if __name__ == "__main__":
    main()
