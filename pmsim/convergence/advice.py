"""Advise how to make a run accurate to a higher k. Each remedy was tried in the small box."""

import math
from collections.abc import Collection

import numpy as np

from .comparison import SPECTRA, spectrum_errors
from .measures import Run
from .reach import crossing, smoothed
from .trials import Trials

TOLERANCE = 0.01
WORTH_IT = 1.3  # the least factor in reach for which a change is advised


def advise(trials: Trials, runs: dict[str, Run], unsure: Collection[str] = ()) -> list[str]:
    """Tell too few steps from a soft force and from too few particles.

    `runs` holds the measurements "as it is", "more steps", "converged" and "reference". No reach
    is quoted for the spectra in `unsure`, since the report cannot tell theirs.
    """
    limit = 1 / trials.spacing
    reaches = {name: _worst_reaches(run, runs["reference"], limit) for name, run in runs.items()}
    own = reaches["as it is"]
    more_steps = reaches["more steps"]
    converged = reaches["converged"]
    steps = len(trials.plan.steps)

    advice = []
    gains = _gains(own, more_steps, limit, unsure)
    if gains:
        advice.append(
            f"Too few steps: set time.steps = {trials.more_steps}, not {steps}. "
            f"That raises {gains}."
        )
    best_so_far = {name: max(own[name], more_steps[name]) for name in SPECTRA}
    if _gains(best_so_far, converged, limit):
        gains = _gains(own, converged, limit, unsure)
        advice.append(
            'The force is too soft, whatever the steps: set preset = "nbody", with no keys of your '
            f"own in [time] and [force]. That raises {gains}."
        )
    short = [name for name in SPECTRA if WORTH_IT * converged[name] < limit]
    if short:
        reached = ", ".join(
            name if name in unsure else f"{name} at k = {converged[name]:.2g}" for name in short
        )
        advice.append(
            f"Too few particles: whatever the steps and the force, the error passes 1% in "
            f"{reached}. {_particles_needed(trials, converged)}"
        )
    return advice or [
        "More steps or another force would gain little. " + _particles_needed(trials, converged)
    ]


def _particles_needed(trials: Trials, reaches: dict[str, float]) -> str:
    """A converged run's reach grows about in proportion to its particles per side."""
    least = min(reaches.values())
    wanted = max(1 / trials.spacing, 2 * least)
    side = 2 * math.ceil(trials.plan.config.box.particles * wanted / least / 2)
    return (
        f"For 1% in P, P0 and P2 up to k = {wanted:.2g} h/Mpc, raise box.particles to about "
        f"{side}. That k grows in proportion to the particles on each side."
    )


def _worst_reaches(run: Run, reference: Run, limit: float) -> dict[str, float]:
    """The k up to which each spectrum is within 1% at all outputs, or at most twice `limit`."""
    reaches = dict.fromkeys(SPECTRA, 2 * limit)
    for redshift, theirs in reference.items():
        for name in SPECTRA:
            errors = spectrum_errors(run[redshift], theirs, name)
            error, noise = smoothed(theirs["k"], theirs["modes"], errors)
            sure = np.maximum(abs(error) - noise, 0)
            reaches[name] = min(reaches[name], crossing(theirs["k"], sure, TOLERANCE))
    return reaches


def _gains(
    before: dict[str, float], after: dict[str, float], limit: float, unsure: Collection[str] = ()
) -> str:
    """The gains in words, or nothing if no spectrum gains enough or any loses as much."""
    if any(WORTH_IT * after[name] < min(before[name], limit) for name in SPECTRA):
        return ""
    gained = [
        name for name in SPECTRA if before[name] < limit and after[name] > WORTH_IT * before[name]
    ]
    if not gained:
        return ""
    changes = (
        f"for {name}"
        if name in unsure
        else f"for {name} from {before[name]:.2g} to {after[name]:.2g} h/Mpc"
        for name in gained
    )
    return f"the highest k with an error below 1% {', '.join(changes)}"
