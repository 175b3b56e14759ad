"""Merger trees and satellites, against those of eight times the particles and a published fit.

    python validation/trees.py --particles 128 --seeds 6     # or under mpirun, or --device gpu

Both runs of a seed have the same long waves. Sizes are in particles of the coarser one. The results
are of all seeds together. A run that has finished is not repeated.
"""

from itertools import pairwise
from pathlib import Path

import click
import h5py
import numpy as np
from scipy.spatial import cKDTree

import pmsim
from pmsim.parallel.launch import world
from pmsim.trees.picture import fitted_growth, mean_history

PROJECTED = np.geomspace(0.3, 10, 7)  # the edges of the bins of w_p, in Mpc/h
DEPTH = 20.0  # Mpc/h along the line of sight, either way

Boxes = list[list[dict]]  # for each seed, the coarser run's catalogue and the finer one's


def simulate(directory: Path, side: int, size: float, seed: int, device: str) -> Path:
    folder = directory / f"{side}-{size:g}-{seed}"
    output = {"directory": folder, "trees": True, "snapshot": "none", "power": False}
    tables = {"box": {"size": size, "particles": side}, "initial": {"seed": seed}}
    config = pmsim.Config(output=output | {"plots": False}, compute={"device": device}, **tables)
    pmsim.run(config, resume=True)
    return folder


def catalogue(folder: Path) -> dict:
    with h5py.File(folder / "subhalos_000.hdf5") as file:
        columns = {name: dataset[...] for name, dataset in file.items()} | dict(file.attrs)
    with h5py.File(folder / "halos_000.hdf5") as file:
        return columns | {"hosts": file["mass_corrected"][...], "folder": folder}


def growth(runs: list[dict], low: float, high: float) -> tuple[np.ndarray, ...]:
    """The times, number of halos, mean history and fit, of runs with the same steps."""
    found = []
    for run in runs:
        with h5py.File(run["folder"] / "trees.hdf5") as file:
            times = file["TreeTimes/Time"][...]
            mass, count, mean = mean_history(file, low, high)
            fit = fitted_growth(mass, times, file["Parameters"].attrs["HubbleParam"])
        found.append([count + 0 * times, *np.nan_to_num(count * np.array([mean, fit]))])
    counts, *sums = np.sum(found, axis=0)
    return times, counts[0], *(total / counts for total in sums)


def histories(boxes: Boxes, particle: float) -> None:
    print("Mean M(z)/M(0) up to z = 1: the worst error against the finer run, and against the fit")
    coarse, fine = map(list, zip(*boxes, strict=True))
    for low, high in pairwise([50, 100, 300, 1000, np.inf]):
        times, count, mean, fit = growth(coarse, low * particle, high * particle)
        fine_times, _, finer, _ = growth(fine, low * particle, high * particle)
        others = np.interp(times, fine_times, finer), fit
        errors = (mean[times > 0.49] / other[times > 0.49] - 1 for other in others)
        worst = (f"{error[np.argmax(abs(error))]:+.1%}" for error in errors)
        print(f"  {low} to {high} particles, {count:.0f} halos:", *worst)


def projected_correlation(points: np.ndarray, size: float) -> np.ndarray:
    """w_p in Mpc/h, in real space and as the mean over the three axes."""
    pairs = cKDTree(points, boxsize=size).query_pairs(np.hypot(DEPTH, 10), output_type="ndarray")
    apart = abs(points[pairs[:, 0]] - points[pairs[:, 1]])
    squares = np.minimum(apart, size - apart) ** 2
    across = np.sqrt(squares.sum(axis=1, keepdims=True) - squares)[squares < DEPTH**2]
    expected = len(points) ** 2 / 2 * np.pi * np.diff(PROJECTED**2) * 2 * DEPTH / size**3
    return 2 * DEPTH * (np.histogram(across, PROJECTED)[0] / 3 / expected - 1)


def sample(run: dict, key: str, count: int) -> np.ndarray:
    """The share of satellites among the first so many by a column, and then their w_p."""
    rows = np.argsort(-run[key])[:count]
    clustering = projected_correlation(run["position"][rows], run["box_size"])
    return np.r_[1 - run["is_central"][rows].mean(), clustering]


def samples(boxes: Boxes, least: int) -> None:
    counts = [int((coarse["peak_members"] >= least).sum()) for coarse, _ in boxes]
    density = np.mean(counts) / boxes[0][0]["box_size"] ** 3
    print(f"As many as have a peak of {least} particles: {sum(counts)}, or {density:.2g} (h/Mpc)^3")
    for key in ("m_peak", "v_peak"):
        found = [[sample(run, key, n) for run in box] for box, n in zip(boxes, counts, strict=True)]
        coarse, fine = np.mean(found, axis=0)
        share, *errors = (f"{error:+.1%}" for error in coarse / fine - 1)
        print(f"  by {key}: satellites {coarse[0]:.3f} against {fine[0]:.3f}, {share}")
        print("    w_p from 0.3 to 10 Mpc/h:", *errors)


def occupants(run: dict, low: float, high: float, edges: np.ndarray) -> np.ndarray:
    """The number of hosts between two masses, and then of their satellites by peak mass."""
    is_host = np.append((run["hosts"] >= low) & (run["hosts"] < high), False)
    masses = run["m_peak"][~run["is_central"] & is_host[run["host"]]]
    return np.r_[is_host.sum(), np.histogram(masses, edges)[0]]


def occupation(boxes: Boxes, particle: float) -> None:
    print("Satellites in a host, with peaks from 20, 40, 80 and 160 particles, and their number")
    edges = particle * np.array([20, 40, 80, 160, np.inf])
    for low, high in pairwise(particle * np.array([100, 300, 1000, np.inf])):
        found = [[occupants(run, low, high, edges) for run in box] for box in boxes]
        coarse, fine = np.sum(found, axis=0)
        errors = coarse[1:] / coarse[0] / (fine[1:] / fine[0]) - 1
        cells = (f"{error:+.1%} ({n})" for error, n in zip(errors, coarse[1:], strict=True))
        print(f"  {coarse[0]} hosts from {low / particle:.0f} particles:", *cells)


@click.command(help=__doc__)
@click.option("--particles", default=128, show_default=True, help="Per side, in the coarser run.")
@click.option("--spacing", default=2.0, show_default=True, help="Of the coarser run, in Mpc/h.")
@click.option("--seeds", default=6, show_default=True)
@click.option("--device", type=click.Choice(["cpu", "gpu"]), default="cpu")
@click.option("--directory", type=Path, default="output-trees", show_default=True)
def main(particles: int, spacing: float, seeds: int, device: str, directory: Path) -> None:
    size, sides = particles * spacing, (particles, 2 * particles)
    folders = [[simulate(directory, n, size, seed, device) for n in sides] for seed in range(seeds)]
    if world() and world().rank:
        return
    boxes = [list(map(catalogue, pair)) for pair in folders]
    with np.errstate(all="ignore"):  # a small box has empty bins
        histories(boxes, boxes[0][0]["particle_mass"])
        for least in (20, 40):
            samples(boxes, least)
        occupation(boxes, boxes[0][0]["particle_mass"])


if __name__ == "__main__":
    main()
