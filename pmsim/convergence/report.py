"""The result of a convergence test, and its table in words."""

import json
import math
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np

from ..version import __version__
from .comparison import SPECTRA
from .halo_verdicts import TRUSTED_MEMBERS, Estimate, HaloVerdict, LeastMass
from .long_waves import MissingWaves
from .reach import Curve, Reach

FORMAT_VERSION = 1
TOLERANCES = (0.01, 0.05)
WIDTH = 90  # of the lines of prose


@dataclass(frozen=True, repr=False)
class Report:
    """How far a run can be trusted, as `accuracy` returns it. Print it to get a table.

    Attributes
    ----------
    redshifts : ndarray, shape (outputs,)
        The redshifts of the outputs, in time order.
    k : ndarray, shape (bins,)
        Wave numbers in h/Mpc, up to the Nyquist wave number of the particles.
    power, P0, P2 : ndarray, shape (outputs, bins)
        The relative errors of the power in real space, and of its monopole and quadrupole in
        redshift space. The reference has 8 times the particles. The error of P2 is relative to P0.
    advice : list of str
        What to change for a more accurate run.

    Examples
    --------
    >>> box = {"size": 4000, "particles": 500}
    >>> config = pmsim.Config(preset="pm", box=box, time={"z_end": 3})
    >>> report = pmsim.accuracy(config, particles=16)
    >>> print(abs(report.power[-1, 0]) < 0.01)  # at the last output, in the first bin
    True
    """

    redshifts: np.ndarray
    k: np.ndarray
    power: np.ndarray
    P0: np.ndarray
    P2: np.ndarray
    curves: dict[str, list[Curve]]  # the same errors smoothed, with their uncertainties
    reach: dict[str, dict[float, list[Reach]]]  # k_max, as reach["P0"][0.01][output]
    same_particles: dict[str, np.ndarray]  # the errors against a converged run of the same ones
    same_particles_reach: dict[str, list[Reach]]  # within 1%
    halos: dict[str, list[HaloVerdict]]  # by the column of mass; empty for a run without halos
    advice: list[str]
    particles: int  # per side, in the small box
    box_size: float  # of the small box, in Mpc/h
    seed: int  # of the small box
    missing: MissingWaves  # from the user's own box

    def __repr__(self) -> str:
        return str(self)

    def __str__(self) -> str:
        title = (
            f"This test ran {self.particles}^3 particles in {self.box_size:g} Mpc/h with your "
            "run's settings, and compared them with 8 times as many particles from the same "
            "phases. Brackets give the likely range."
        )
        advice = [fill(text, WIDTH) for text in self.advice]
        parts = [[fill(title, WIDTH)], self._spectra(), self._halos(), [self._limits()], advice]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def to_json(self) -> str:
        """The report's figures as JSON. What is not known, or has no bound, is null."""
        header = {"pmsim_accuracy_version": FORMAT_VERSION, "pmsim_version": __version__}
        return json.dumps(header | _plain(vars(self)), indent=1) + "\n"

    def _spectra(self) -> list[str]:
        rows = [["z", "within", *(f"{name} up to k [h/Mpc]" for name in SPECTRA)]]
        doubts: dict[str, None] = {}
        k = self.particles / self.box_size  # 1/d
        for output, redshift in enumerate(self.redshifts):
            levels = {
                f"{tolerance:.0%}": [self.reach[name][tolerance][output] for name in SPECTRA]
                for tolerance in TOLERANCES
            }
            levels["1% *"] = [self.same_particles_reach[name][output] for name in SPECTRA]
            for level, reaches in levels.items():
                rows.append([f"{redshift:.4g}", level, *map(_reach_cell, reaches)])
                doubts |= {reach.doubt: None for reach in reaches if reach.doubt}
            errors = [_error_at(k, self.curves[name][output]) for name in SPECTRA]
            rows.append([f"{redshift:.4g}", f"error at k = {k:.2g}", *map(_error_cell, errors)])
        lines = _aligned(rows)
        lines.append(
            "* This row leaves out the error from too few particles. Its reference is a\n"
            "  converged run of the same particles."
        )
        if doubts:
            lines.append(f"? The test can give only a bound: {', or '.join(doubts)}.")
        return lines

    def _halos(self) -> list[str]:
        if not self.halos:
            return []
        rows = [["z", "mass", "counts within 5% from [Msun/h]", "mass", "dispersion", "bias"]]
        for output, redshift in enumerate(self.redshifts):
            for name, verdicts in self.halos.items():
                verdict = verdicts[output]
                rows.append(
                    [
                        f"{redshift:.4g}",
                        "FoF" if name == "mass" else name.capitalize(),
                        _mass_cell(verdict.counts_from),
                        _error_cell(verdict.mass),
                        _error_cell(verdict.dispersion),
                        _error_cell(verdict.bias),
                    ]
                )
        lines = _aligned(rows)
        lines.append(
            f"Errors are medians over matched halos of {TRUSTED_MEMBERS} or more particles."
        )
        lines.append("The bias compares all halos with as many of the reference's heaviest.")
        if any("?" in line for line in lines):
            lines.append("? The small box has too few halos to tell. Raise --particles.")
        return lines

    def _limits(self) -> str:
        return fill(
            f"The small box has the seed {self.seed}, which gives it a fair share of galaxy "
            "clusters. It cannot show the richest clusters, which need more steps, or long waves. "
            "The waves that are longer than your run's own box would add "
            f"{self.missing.variance:.2g} to the linear density's variance at z = 0. They hold "
            f"{self.missing.velocity_share:.1%} of the linear velocities' variance.",
            WIDTH,
        )


def _error_at(k: float, curve: Curve) -> Estimate:
    return Estimate(
        error=float(np.interp(k, curve.k, curve.error)),
        uncertainty=float(np.interp(k, curve.k, curve.uncertainty)),
    )


def _reach_cell(reach: Reach) -> str:
    if reach.doubt:
        return f"{reach.bound} {reach.k:.2f} ?"
    if reach.bound and reach.low == reach.k:
        return f"> {reach.k:.2f}"
    if reach.bound:
        return f"> {reach.k:.2f} ({reach.low:.2f} or more)"
    return f"{reach.k:.2f} ({_span(reach.low, reach.high, '.2f')})"


def _mass_cell(least: LeastMass) -> str:
    if math.isnan(least.mass):
        return "?"
    if least.bound:
        return f"> {least.mass:.1e} ?"
    return f"{least.mass:.1e} ({_span(least.low, least.high, '.1e')})"


def _span(low: float, high: float, style: str) -> str:
    if high == math.inf:
        return f"{low:{style}} or more"
    return f"{low:{style}} to {high:{style}}"


def _error_cell(estimate: Estimate) -> str:
    if math.isnan(estimate.error):
        return "?"
    return f"{100 * estimate.error:+.1f} ± {100 * estimate.uncertainty:.1f}%"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _plain(value: Any) -> Any:
    """A value in the types that JSON has."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    return value
