"""Presets against a converged run of the same particles: what two scripts share."""

import logging
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

import pmsim

logging.getLogger("pmsim").setLevel(logging.ERROR)  # that PM's spherical masses are low is shown
REDSHIFTS = 0, 1
TITLES = [
    f"z = {z}: {what}" for z in REDSHIFTS for what in ("1%", "5%", "worst %", "halos", "M200c")
]


class Output(NamedTuple):
    """The spectrum up to the particles' Nyquist wave number, and the halos."""

    k: np.ndarray
    power: np.ndarray
    halos: Any


def measured(config: pmsim.Config) -> dict[int, Output]:
    """A run's outputs, by their redshifts."""
    simulation = pmsim.Simulation(config.replace({"output.redshifts": REDSHIFTS[::-1]}))
    state, shells = simulation.state, slice(config.box.particles // 2)
    return {
        round(step.redshift): Output(
            *np.array(pmsim.power_spectrum(state)[:2])[:, shells],
            pmsim.find_halos(state, overdensities=["200c", "200m"]),
        )
        for step in simulation
        if np.isclose(step.redshift, REDSHIFTS).any()
    }


def converged(config: pmsim.Config) -> dict[int, Output]:
    """The reference: 1.6 times the steps of `precise`, with 6 substeps for every particle."""
    precise = config.replace({"preset": "precise"})
    steps = round(1.6 * precise.completed().time.steps)
    return measured(precise.replace({"time.steps": steps, "force.late.substeps": 6}))


def trusted(k: np.ndarray, ratio: np.ndarray, tolerance: float) -> str:
    """The last k before the ratio first strays from 1 by more than the tolerance."""
    (beyond,) = np.nonzero(abs(ratio - 1) > tolerance)
    if not beyond.size:
        return f"> {k[-1]:.2f}"
    return f"{k[beyond[0] - 1]:.2f}" if beyond[0] else "none"


def matched(halos: Any, theirs: Any, name: str, least: int, most: float = np.inf) -> float:
    """The median of ours over theirs, for their halos with so many particles within r200c."""
    count = theirs.m200c / (halos.mass[0] / halos.members[0])
    chosen = (least - 0.5 < count) & (count < most - 0.5)
    if not chosen.any():
        return np.nan
    twins = KDTree(halos.centre, boxsize=halos.box_size).query(theirs.centre[chosen])[1]
    return np.median(getattr(halos, name)[twins] / getattr(theirs, name)[chosen])


def compared(found: dict[int, Output], reference: dict[int, Output]) -> list[str]:
    """The cells of a table's row, under TITLES."""
    cells = []
    for z in REDSHIFTS:
        ours, theirs = found[z], reference[z]
        ratio = ours.power / theirs.power
        cells += [trusted(ours.k, ratio, tolerance) for tolerance in (0.01, 0.05)]
        cells.append(f"{100 * abs(ratio - 1)[ours.k <= 3].max():.1f}")
        cells.append(f"{len(ours.halos) / max(len(theirs.halos), 1):.2f}")
        cells.append(f"{matched(ours.halos, theirs.halos, 'm200c', 100):.2f}")
    return cells
