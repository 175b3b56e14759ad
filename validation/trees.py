"""Merger trees and satellites, against those of eight times the particles and a published fit.

    python validation/trees.py --particles 128     # or under mpirun, or with --device gpu

Both runs have the same long waves. Sizes are in particles of the coarser run.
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


def simulate(folder: Path, side: int, size: float, seed: int, device: str) -> None:
    output = {"directory": folder, "trees": True, "snapshot": "none", "power": False}
    box = {"size": size, "particles": side}
    tables = {"initial": {"seed": seed}, "compute": {"device": device}}
    pmsim.run(pmsim.Config(box=box, output=output | {"plots": False}, **tables), resume=True)


def histories(folders: list[Path], particle: float) -> None:
    print("Mean M(z)/M(0) up to z = 1: the worst error against the finer run, and against the fit")
    with (
        h5py.File(folders[0] / "trees.hdf5") as coarse,
        h5py.File(folders[1] / "trees.hdf5") as fine,
    ):
        times, fine_times = (file["TreeTimes/Time"][...] for file in (coarse, fine))
        wanted = times > 0.49
        for low, high in pairwise([50, 100, 300, 1000, np.inf]):
            mass, count, mean = mean_history(coarse, low * particle, high * particle)
            finer = np.interp(
                times, fine_times, mean_history(fine, low * particle, high * particle)[2]
            )
            fit = fitted_growth(mass, times, coarse["Parameters"].attrs["HubbleParam"])
            errors = (worst(mean[wanted] / other[wanted] - 1) for other in (finer, fit))
            print(f"  {low} to {high} particles, {count} halos:", *(f"{e:+.1%}" for e in errors))


def worst(errors: np.ndarray) -> float:
    return float(errors[np.argmax(abs(errors))])


def projected_correlation(points: np.ndarray, size: float) -> np.ndarray:
    """w_p in Mpc/h, in real space and as the mean over the three axes."""
    pairs = cKDTree(points, boxsize=size).query_pairs(np.hypot(DEPTH, 10), output_type="ndarray")
    apart = abs(points[pairs[:, 0]] - points[pairs[:, 1]])
    squares = np.minimum(apart, size - apart) ** 2
    across = np.sqrt(squares.sum(axis=1, keepdims=True) - squares)[squares < DEPTH**2]
    expected = len(points) ** 2 / 2 * np.pi * np.diff(PROJECTED**2) * 2 * DEPTH / size**3
    return 2 * DEPTH * (np.histogram(across, PROJECTED)[0] / 3 / expected - 1)


def samples(runs: list[dict], size: float, least: int) -> None:
    count = int((runs[0]["peak_members"] >= least).sum())
    print(
        f"As many as have a peak of {least} particles: {count}, or {count / size**3:.2g} (h/Mpc)^3"
    )
    for key in ("m_peak", "v_peak"):
        chosen = [np.argsort(-run[key])[:count] for run in runs]
        pairs = list(zip(runs, chosen, strict=True))
        coarse, fine = (1 - run["is_central"][rows].mean() for run, rows in pairs)
        print(f"  by {key}: satellites {coarse:.3f} against {fine:.3f}, {coarse / fine - 1:+.1%}")
        coarse, fine = (projected_correlation(run["position"][rows], size) for run, rows in pairs)
        print("    w_p from 0.3 to 10 Mpc/h:", *(f"{e:+.1%}" for e in coarse / fine - 1))


def occupation(runs: list[dict], particle: float) -> None:
    print("Satellites in a host, by their peak of 20, 40, 80 and 160 particles or more")
    edges = particle * np.array([20, 40, 80, 160, np.inf])
    for low, high in pairwise(particle * np.array([100, 300, 1000, np.inf])):
        counts, hosts = [], []
        for run in runs:
            is_host = np.append((run["hosts"] >= low) & (run["hosts"] < high), False)
            masses = run["m_peak"][~run["is_central"] & is_host[run["host"]]]
            counts.append(np.histogram(masses, edges)[0])
            hosts.append(is_host.sum())
        with np.errstate(all="ignore"):
            errors = counts[0] / hosts[0] / (counts[1] / hosts[1]) - 1
        cells = (f"{error:+.0%} ({n})" for error, n in zip(errors, counts[0], strict=True))
        print(f"  {hosts[0]} hosts from {low / particle:.0f} particles:", *cells)


def catalogue(folder: Path) -> dict:
    with (
        h5py.File(folder / "subhalos_000.hdf5") as file,
        h5py.File(folder / "halos_000.hdf5") as halos,
    ):
        columns = {name: dataset[...] for name, dataset in file.items()}
        return columns | {"hosts": halos["mass_corrected"][...], **file.attrs}


@click.command(help=__doc__)
@click.option("--particles", default=128, show_default=True, help="Per side, in the coarser run.")
@click.option("--spacing", default=2.0, show_default=True, help="Of the coarser run, in Mpc/h.")
@click.option("--seed", default=2026, show_default=True)
@click.option("--device", type=click.Choice(["cpu", "gpu"]), default="cpu")
@click.option("--directory", type=Path, default="output-trees", show_default=True)
def main(particles: int, spacing: float, seed: int, device: str, directory: Path) -> None:
    size = particles * spacing
    folders = [directory / f"{side}-{size:g}-{seed}" for side in (particles, 2 * particles)]
    for folder, side in zip(folders, (particles, 2 * particles), strict=True):
        simulate(folder, side, size, seed, device)
    if world() and world().rank:
        return
    runs = list(map(catalogue, folders))
    histories(folders, runs[0]["particle_mass"])
    for least in (20, 40):
        samples(runs, size, least)
    occupation(runs, runs[0]["particle_mass"])


if __name__ == "__main__":
    main()
