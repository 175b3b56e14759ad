"""The cosmology enters a run only through a few numbers. This chains their gradients to it."""

from typing import NamedTuple

import numpy as np

from ..config.schema import Origin, Resolved
from ..findings import Findings
from ..parallel.communicator import Communicator
from ..plan.plan import Plan
from ..plan.times import output_times, step_times
from ..spectra.linear import Source, linear_theory
from ..stepping.schedule import plan_steps

PARAMETERS = ("omega_m", "omega_b", "h", "n_s", "w0", "wa")
DIFFERENCE_STEP, CAMB_DIFFERENCE_STEP = 2e-6, 1e-3  # its results are rough at about 1e-5


class Cotangents(NamedTuple):
    """The gradient of the loss by each of those numbers, summed over all ranks."""

    steps: np.ndarray  # (steps, 3): by each step's half, p and kick
    velocity_unit: float
    hubble_flow: float
    amplitudes: np.ndarray  # by the logarithm of the amplitude of the modes of each |n|²


def cosmology_gradient(plan: Plan, cotangents: Cotangents) -> dict[str, float]:
    """By central differences of those numbers. The amplitude stays as it was given."""
    config, cosmology, gradient = plan.config, plan.config.cosmology, {}
    table = plan.start.linear.source  # as it was read, whatever has become of it since
    is_camb = config.initial.spectrum == "camb" and table is None
    step = CAMB_DIFFERENCE_STEP if is_camb else DIFFERENCE_STEP
    for name in PARAMETERS:
        value = getattr(cosmology, name)
        ends = value if name == "omega_b" and value < step else value - step, value + step
        # An amendment is not checked, so it may cross a limit.
        configs = (config.amended({f"cosmology.{name}": end}, Origin.USER) for end in ends)
        below, above = (_linearised_loss(each, cotangents, table) for each in configs)
        gradient[name] = float(np.sum(above - below) / (ends[1] - ends[0]))
    d_amplitude = float(cotangents.amplitudes.sum())
    gradient["sigma8"] = d_amplitude / plan.start.linear.sigma8
    return gradient | ({"A_s": d_amplitude / (2 * cosmology.A_s)} if cosmology.A_s else {})


def _linearised_loss(config: Resolved, cotangents: Cotangents, table: Source | None) -> np.ndarray:
    """Its terms: each number for this configuration, times its cotangent."""
    background, time = config.cosmology.background, config.time
    ends = step_times(config, 0.0, output_times(config, 0.0), early=np.inf)
    steps = plan_steps(background, 0.0, ends, time.integrator, 0, 0.0)
    terms = [
        (cotangents.steps * [(step.half, step.p, step.kick) for step in steps]).ravel(),
        [cotangents.velocity_unit * background.growth(ends[-1]).velocity_unit],
        [cotangents.hubble_flow * 100 * ends[-1] * background.hubble(ends[-1])],
    ]
    if (used := cotangents.amplitudes != 0).any():
        linear = linear_theory(config, Communicator(), Findings(), table)
        k = 2 * np.pi / config.box.size * np.sqrt(np.flatnonzero(used))
        terms.append(cotangents.amplitudes[used] * np.log(linear.spectrum(k)) / 2)
    return np.concatenate(terms)
