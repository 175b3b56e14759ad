"""Pictures, drawn without a display and without touching matplotlib's global state."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..files.results import DRAWN_BY
from .measured_power import PowerSpectrum

SLICE_THICKNESS = 0.02  # of the box
LARGEST_PICTURE = 2048  # cells per side


def save_figure(figure: Any, path: Path) -> None:
    """Save a figure in the format of the path's ending, with a mark by which it is known again."""
    if path.suffix.lower() == ".jpg":
        figure.savefig(path, dpi=130, pil_kwargs={"comment": DRAWN_BY})
    else:
        figure.savefig(path, dpi=130, metadata={"Creator": DRAWN_BY})


def plot_slice(path: Path, density: np.ndarray, box_size: float, redshift: float) -> None:
    """Draw 1 + δ, as `density_slice` gives it."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    low, high = np.quantile(density, [0.01, 0.9995])
    low = max(low, 0.1)
    figure = Figure(figsize=(7.2, 6), layout="constrained")
    axes = figure.add_subplot(xlabel="y [Mpc/h]", ylabel="z [Mpc/h]")
    axes.set_title(f"Density at redshift {redshift:.3g}")
    image = axes.imshow(
        np.maximum(density.T, low),
        origin="lower",
        extent=(0, box_size, 0, box_size),
        cmap="magma",
        norm=LogNorm(low, max(high, 1.01 * low)),
    )
    bar = figure.colorbar(image, label="density / mean", format="%g")
    bar.ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.6)))
    save_figure(figure, path)


def plot_power(
    path: Path,
    measured: PowerSpectrum,
    linear: np.ndarray | None,
    nyquist: float,
    title: str,
    trusted: tuple[float, float] | None = None,
) -> None:
    """Draw P(k), and its ratio to linear theory at the same k if that is known.

    `nyquist` is the particles' Nyquist wave number, in h/Mpc. `trusted` is the per cent within
    which P(k) can be trusted, and the k up to which.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 6), layout="constrained")
    heights = [1] if linear is None else [5, 2]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    axes = panels[0]
    axes.set(title=title, ylabel="P [(Mpc/h)³]", xscale="log", yscale="log")
    power = np.maximum(measured.power, 1e-30)
    axes.plot(measured.k, power, ".-", markersize=4, label="simulation")
    if linear is not None:
        axes.plot(measured.k, linear, "k--", linewidth=1, label="linear theory")
        panels[1].plot(measured.k, power / np.maximum(linear, 1e-30), ".-", markersize=4)
        panels[1].axhline(1, color="black", linestyle="--", linewidth=1)
        panels[1].set(ylabel="ratio to linear theory", yscale="log")
    axes.set_ylim(axes.get_ylim())
    axes.axhline(measured.shot_noise, color="grey", linestyle=":", label="L³/N³ (not subtracted)")
    for panel in panels:
        panel.axvline(nyquist, color="C3", linewidth=1, label="the particles' Nyquist k")
        if trusted:
            label = f"usually accurate to {trusted[0]:g}% up to here"
            panel.axvline(trusted[1], color="C2", linewidth=1, label=label)
    axes.legend()
    panels[-1].set_xlabel("k [h/Mpc]")
    save_figure(figure, path)


def plot_mass_function(
    path: Path, curves: Mapping[str, Any], redshift: float, note: str = ""
) -> None:
    """Draw dn/dlnM with Poisson errors. Each of the `curves` is a `MassFunction` and its fit."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 6), layout="constrained")
    axes, ratios = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    count = curves["mass_corrected"][0].counts.sum()
    title = f"{count} halos at redshift {redshift:.3g}\n{note}".strip()
    axes.set(title=title, ylabel="dn/dlnM [(h/Mpc)³]", xscale="log", yscale="log")
    ratios.set(xlabel="M [Msun/h]", ylabel="ratio to the fit", ylim=(0, 2))
    ratios.axhline(1, color="0.6")
    for n, (name, (table, fit)) in enumerate(curves.items()):
        seen = table.counts > 0
        style = {"color": f"C{n}", "fmt": "o"}
        mass = table.mass[seen]
        density = table.density[seen]
        errors = density / np.sqrt(table.counts[seen])
        label = {"mass_corrected": "friends of friends"}
        axes.errorbar(mass, density, errors, label=label.get(name, name.capitalize()), **style)
        if fit and seen.any():
            expected = np.maximum(fit.density[seen], 1e-6 * density)
            axes.plot(mass, expected, color=f"C{n}", label=fit.authors)
            ratios.errorbar(mass, density / expected, errors / expected, **style)
    if not count:
        axes.set(xlim=(1e11, 1e15), ylim=(1e-7, 1e-2))
    low, high = np.log10(axes.get_xlim())
    axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))  # so that two decades are labelled
    ratios.tick_params(which="minor", labelbottom=False)
    axes.legend(ncols=2, fontsize="small", loc="lower left")
    save_figure(figure, path)


def plot_sky(path: Path, image: np.ndarray, title: str, symbol: str) -> None:
    """Draw a map, given at even latitudes and longitudes, in Mollweide's projection."""
    from matplotlib.figure import Figure

    latitude = np.linspace(-np.pi / 2, np.pi / 2, image.shape[0] + 1)
    longitude = np.linspace(-np.pi, np.pi, image.shape[1] + 1)
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    axes = figure.add_subplot(projection="mollweide")
    axes.set_axis_off()
    axes.set_title(title)
    seen = image[np.isfinite(image)]
    low, high = np.quantile(seen, [0.002, 0.995]) if len(seen) else (0, 1)
    picture = axes.pcolormesh(longitude, latitude, image, cmap="magma", vmin=low, vmax=high)
    figure.colorbar(picture, label=symbol, orientation="horizontal", shrink=0.5)
    save_figure(figure, path)
