"""The picture of a file of trees: mean histories beside the published fit, and the largest tree."""

from bisect import bisect_left
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..analysis.plots import save_figure
from ..files.array_files import reading
from .tree_file import KIND, MASS_UNIT

SIZES = (100, 300, 1000, 3000, 10_000, np.inf)  # in particles: the edges of the bins of mass
MOST_NODES = 1 << 21  # that are read for one bin, unless a single tree has more
MOST_BRANCHES = 60
HUBBLE_TIME = 9.778e9  # years/h


def fitted_growth(mass: float, times: np.ndarray, h: float) -> np.ndarray:
    """The mean mass at rising scale factors, over the `mass` in Msun/h at the last of them.

    This integrates the mean rate of Fakhouri, Ma & Boylan-Kolchin (2010), which is
    46.1·(M/10¹²)^1.1·(1 + 1.11z)·E(z) Msun a year. With dt = −dz/(H0·E·(1 + z)), E cancels.
    """
    integral = 1.11 / times - 0.11 * np.log(1 / times)  # of (1 + 1.11z)/(1 + z) dz
    rate = 46.1e-12 * HUBBLE_TIME / h * (mass / h / 1e12) ** 0.1
    return (1 + 0.1 * rate * (integral - integral[-1])) ** -10


def mean_history(file: h5py.File, low: float, high: float) -> tuple[float, int, np.ndarray]:
    """The growth of the halos whose final masses lie between two, in Msun/h.

    Returns their mean mass, their number, and the mean of M/M_final after each step. If there are
    very many, this takes those in the middle of the range.
    """
    starts = file["TreeTable/StartOffset"]
    first, last = (_trees_above(file, mass) for mass in (high, low))
    steps = len(file["TreeTimes/Time"])
    if first == last:
        return np.nan, 0, np.full(steps, np.nan)
    middle = (first + last) // 2
    reach = MOST_NODES // (2 * int(file["TreeTable/Length"][middle]))
    trees = slice(max(first, middle - reach), min(last, middle + reach + 1))
    lengths = file["TreeTable/Length"][trees]
    rows = slice(starts[trees.start], starts[trees.start] + lengths.sum())
    ids, masses, snaps = (file["TreeHalos"][n][rows] for n in ("TrackID", "SubhaloMass", "SnapNum"))
    roots = lengths.cumsum() - lengths
    is_main = ids == np.repeat(ids[roots], lengths)
    shares = (masses / np.repeat(masses[roots], lengths))[is_main]
    mean = np.bincount(snaps[is_main], shares, steps) / len(roots)
    return MASS_UNIT * float(masses[roots].mean()), len(roots), mean


def _trees_above(file: h5py.File, mass: float) -> int:
    """How many trees reach the last step with at least this mass. They come first in the file."""
    starts = file["TreeTable/StartOffset"]
    nodes = file["TreeHalos"]
    last = len(file["TreeTimes/Time"]) - 1

    def is_below(tree: int) -> bool:
        root = starts[tree]
        return bool(nodes["SnapNum"][root] < last or MASS_UNIT * nodes["SubhaloMass"][root] < mass)

    return bisect_left(range(len(starts)), True, key=is_below)


def plot_trees(path: Path, source: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5.2), layout="constrained")
    histories, tree = figure.subplots(1, 2, width_ratios=[2, 3])
    with reading(source, KIND) as file:
        _draw_histories(histories, file)
        tree.set(
            title="The largest halo's tree", xlabel="branches", ylabel="scale factor", xticks=[]
        )
        if len(file["TreeTable/Length"]):
            _draw_tree(tree, file)
    save_figure(figure, path)


def _draw_histories(axes: Any, file: h5py.File) -> None:
    times = file["TreeTimes/Time"][...]
    redshifts = 1 / times - 1
    h = file["Parameters"].attrs["HubbleParam"]
    for low, high in pairwise(file.attrs["particle_mass"] * np.array(SIZES)):
        mass, count, mean = mean_history(file, low, high)
        if count:
            label = f"{mass:.2g} Msun/h, {count} halos"
            (line,) = axes.plot(redshifts, np.where(mean > 0, mean, np.nan), ".-", label=label)
            fit = fitted_growth(mass, times, h)
            axes.plot(redshifts, fit, "--", color=line.get_color(), linewidth=1)
    axes.plot([], [], "k--", linewidth=1, label="Fakhouri et al. (2010)")
    axes.set(
        title="Mean mass of the main progenitor", xlabel="redshift", ylabel="over the final mass"
    )
    axes.set(xlim=(redshifts[-1], redshifts[-1] + 3), ylim=(0.02, 1.1), yscale="log")
    axes.legend()


def _draw_tree(axes: Any, file: h5py.File) -> None:
    """The heaviest branches, side by side. Areas show masses, and satellites are orange."""
    rows = slice(int(file["TreeTable/Length"][0]))
    nodes = {
        name: dataset[rows] for name, dataset in file["TreeHalos"].items() if dataset.ndim == 1
    }
    times = file["TreeTimes/Time"][...][nodes["SnapNum"]]
    _, branches = np.unique(nodes["TrackID"], return_inverse=True)
    peaks = np.zeros(branches.max() + 1)
    np.maximum.at(peaks, branches, nodes["SubhaloMass"])
    peaks[branches[0]] = np.inf
    places = np.argsort(np.argsort(-peaks))[branches]
    columns = (places + 1) // 2 * (-1) ** places  # on either side of the main branch in turn
    shown = places < MOST_BRANCHES
    descendants = nodes["TreeDescendant"]
    linked = np.flatnonzero(shown & (descendants >= 0) & shown[descendants])
    ends = np.array([linked, descendants[linked]])
    axes.plot(columns[ends], times[ends], color="0.7", linewidth=0.7, zorder=1)
    sizes = 2 + 250 * (nodes["SubhaloMass"] / nodes["SubhaloMass"].max()) ** (2 / 3)
    for is_modelled, colour, label in ((0, "C0", "halo"), (1, "C1", "satellite")):
        these = shown & (nodes["SubhaloMassIsModelled"] == is_modelled)
        axes.scatter(columns[these], times[these], sizes[these], colour, label=label, zorder=2)
    for handle in axes.legend().legend_handles:
        handle.set_sizes([30])
    axes.invert_yaxis()
