"""What the experiments share. Each runs alone or under mpirun, and writes into results/."""

import argparse
import resource
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pmsim

SPACING = 100 / 512  # the paper's, in Mpc/h
PLAIN = {  # an ordinary PM force, on a mesh as fine as the lattice
    "force.early.resample": 1,
    "force.early.assignment": "cic",
    "force.early.interlace": 1,
    "force.early.deconvolve": False,
    "force.early.gradient": "fd4",
}
TREE = {"force.early.method": "treepm", "force.early.resample": 1}


class Experiment:
    def __init__(self, description: str | None, particles: int, **options: int) -> None:
        parser = argparse.ArgumentParser(description=description)
        for name, default in {"particles": particles, **options}.items():
            parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
        parser.add_argument("--results", type=Path, default=Path("results"))
        parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
        self.arguments = parser.parse_args()
        self.side, self.results = self.arguments.particles, self.arguments.results
        self.size = SPACING * self.side
        self.config = pmsim.Config(
            preset="paper",
            box={"size": self.size, "particles": self.side},
            compute={"device": self.arguments.device},
        )
        self._probe = pmsim.Simulation(self.config.replace({"time.steps": 1}))
        self.is_root = self._probe.team.comm.is_root
        self.results.mkdir(parents=True, exist_ok=True)

    def step(self, redshift: float, changes: dict[str, Any] | None = None) -> pmsim.State:
        """One step from the Big Bang."""
        config = self.config.replace({"time.redshifts": [redshift], **(changes or {})})
        return pmsim.Simulation(config).run()

    def lpt(self, order: int, redshift: float) -> pmsim.State:
        return self._probe.lpt(order, redshift)


def first_plane(state: pmsim.State, local: np.ndarray) -> np.ndarray:
    """The lattice plane x = 0 of a local array, on every rank."""
    return state.gather(local[: int(state.rank == 0)])[0]


def peak_gib(state: pmsim.State) -> float:
    """The peak memory so far, summed over the ranks (on Linux)."""
    return (
        state.gather(np.array([resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])).sum() / 2**20
    )


def save_table(path: Path, titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = ([cell if isinstance(cell, str) else f"{cell:.3g}" for cell in row] for row in rows)
    lines = [f"| {' | '.join(row)} |" for row in (titles, ["---"] * len(titles), *cells)]
    path.write_text("\n".join(lines) + "\n")
    print(path.read_text())


def save_slices(path: Path, size: float, rows: dict[str, dict[str, np.ndarray]]) -> None:
    """A grid of signed fields in the y-z plane, each on its own scale."""
    columns = max(map(len, rows.values()))
    figure = Figure(figsize=(3.3 * columns, 2.8 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), columns, squeeze=False, sharex=True, sharey=True)
    for line, (label, panels) in zip(grid, rows.items(), strict=True):
        line[0].set_ylabel(f"{label}\nz [Mpc/h]")
        for axes, (title, values) in zip(line, panels.items(), strict=True):
            limit = np.quantile(abs(values), 0.995)
            options = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "origin": "lower"}
            image = axes.imshow(values.T, extent=(0, size, 0, size), **options)
            figure.colorbar(image, shrink=0.85, format="%.1e")
            axes.set_title(title, fontsize=10)
    for axes in grid[-1]:
        axes.set_xlabel("y [Mpc/h]")
    figure.savefig(path, dpi=90)
