"""The cosmology enters a run only through a few numbers. This chains their slopes to it."""

from typing import Any, NamedTuple

import numpy as np

from ..config.schema import Config
from ..parallel.communicator import Communicator
from ..plan import Plan
from ..plan.findings import Findings
from ..plan.spectrum import linear_theory
from ..plan.times import output_times, step_times
from ..stepping.schedule import plan_steps

PARAMETERS = ("omega_m", "omega_b", "h", "n_s", "w0", "wa")
NUDGE, NUDGE_FOR_CAMB = 2e-6, 1e-3  # whose results are rough at about 1e-5


class Slopes(NamedTuple):
    """Of the loss, summed over all ranks."""

    steps: np.ndarray  # (steps, 3): by each step's half, p and kick
    velocity_unit: float
    hubble_flow: float
    amplitudes: np.ndarray  # by the logarithm of the amplitude of the modes of each |n|²


def cosmology_gradient(plan: Plan, slopes: Slopes, spectrum: Any) -> dict[str, float]:
    """By central differences of those numbers. The amplitude stays as it was given."""
    cosmology, gradient = plan.config.cosmology, {}
    is_camb = plan.config.initial.spectrum == "camb" and spectrum is None
    for name in PARAMETERS:
        value, nudge = getattr(cosmology, name), NUDGE_FOR_CAMB if is_camb else NUDGE
        low = value if name == "omega_b" and value < nudge else value - nudge
        below, above = (
            _linearised_loss(_with(plan.config, name, at), slopes, spectrum)
            for at in (low, value + nudge)
        )
        gradient[name] = float(np.sum(above - below) / (value + nudge - low))
    by_amplitude = float(slopes.amplitudes.sum())
    gradient["sigma8"] = by_amplitude / plan.linear.sigma8
    return gradient | ({"A_s": by_amplitude / (2 * cosmology.A_s)} if cosmology.A_s else {})


def _with(config: Config, name: str, value: float) -> Config:
    """Unchecked, since a nudge may cross a limit."""
    return config.model_copy(
        update={"cosmology": config.cosmology.model_copy(update={name: value})}
    )


def _linearised_loss(config: Config, slopes: Slopes, spectrum: Any) -> np.ndarray:
    """Its terms: each number for this configuration, times its slope."""
    background, time = config.cosmology.background, config.time
    ends = step_times(config, background, 0.0, output_times(config, 0.0))
    steps = plan_steps(background, 0.0, ends, time.integrator, 0, 0.0)
    terms = [
        (slopes.steps * [(step.half, step.p, step.kick) for step in steps]).ravel(),
        [slopes.velocity_unit * background.growth(ends[-1]).velocity_unit],
        [slopes.hubble_flow * 100 * ends[-1] * background.hubble(ends[-1])],
    ]
    if (used := slopes.amplitudes != 0).any():
        linear = linear_theory(config, Communicator(), Findings(), spectrum)
        k = 2 * np.pi / config.box.size * np.sqrt(np.flatnonzero(used))
        terms.append(slopes.amplitudes[used] * np.log(linear.spectrum(k)) / 2)
    return np.concatenate(terms)
