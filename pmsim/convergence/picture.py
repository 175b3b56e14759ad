"""The picture of a convergence test."""

from pathlib import Path

import numpy as np

from ..analysis.plots import save_figure
from .comparison import SPECTRA
from .report import TOLERANCES, Report

MOST_CURVES = 6
LABELS = {"P": "error of P [%]", "P0": "error of P0 [%]", "P2": "error of P2, over P0 [%]"}


def plot_report(path: Path, report: Report) -> None:
    """Draw the errors of the three spectra, with their uncertainties, at a few of the outputs."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 8), layout="constrained")
    panels = figure.subplots(len(SPECTRA), sharex=True)
    outputs = np.unique(np.linspace(0, len(report.redshifts) - 1, MOST_CURVES).round()).astype(int)
    for axes, name in zip(panels, SPECTRA, strict=True):
        for tolerance in TOLERANCES:
            axes.axhspan(-100 * tolerance, 100 * tolerance, color="black", alpha=0.07, linewidth=0)
        for output in outputs:
            curve = report.curves[name][output]
            error = 100 * curve.error
            margin = 100 * curve.uncertainty
            axes.plot(curve.k, error, label=f"z = {report.redshifts[output]:.3g}")
            axes.fill_between(curve.k, error - margin, error + margin, alpha=0.2)
        axes.set(xscale="log", ylabel=LABELS[name], ylim=(-12, 12), xlim=report.k[[0, -1]])
    panels[0].set_title("Against 8 times the particles, from the same phases")
    panels[0].legend(ncols=3, fontsize="small", loc="lower left")
    panels[-1].set_xlabel("k [h/Mpc]")
    save_figure(figure, path)
