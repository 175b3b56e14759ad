"""Chain the gradients of the few numbers through which the cosmology enters a run."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..config.cosmology import Cosmology, dotted
from ..config.roles import Role
from ..config.schema import Origin, Resolved
from ..cosmology.linear_power import primordial
from ..diagnostics import Diagnostics
from ..force.heating import Heating
from ..force.pm import MeshForce
from ..initial.density_modes import expected_rms
from ..initial.start import neutrino_force
from ..lightcone.smooth import SkyCotangents, SmoothCone
from ..parallel.communicator import Communicator
from ..plan.plan import Plan, force_of, steps_to
from ..plan.times import output_times, step_times
from ..spectrum.linear import Linear, linear_theory
from .start import StartCotangents

DIFFERENCED = Cosmology.keys_with(Role.DIFFERENCED)
NEVER_NEGATIVE = ("omega_b", "omega_b_h2")
# Each step has eight numbers: half, p and kick; the sharpening and the springs, which follow the
# amplitude; and at its end the unit of velocity, aH, and the unit of the velocities' correction.
STEP_NUMBERS = 8
BY_AMPLITUDE = slice(3, 5)
DIFFERENCE_STEP = 2e-6
CAMB_DIFFERENCE_STEP = 1e-3  # CAMB's results are rough at about 1e-5


class Cotangents(NamedTuple):
    """The gradient of the loss with respect to each of those numbers, summed over all ranks."""

    steps: np.ndarray  # (steps, STEP_NUMBERS)
    start: StartCotangents
    neutrinos: list[np.ndarray]  # by the table of their force in each step, if they have one
    cone: SmoothCone | None = None
    sky: SkyCotangents | None = None


def by_rms(plan: Plan, by_steps: np.ndarray) -> float:
    """∂loss/∂ln(rms density), through the forces that follow that density."""
    rms = plan.start.rms
    below, above = (_strengths(plan, rms * np.exp(side * DIFFERENCE_STEP)) for side in (-1, 1))
    return float(np.sum(by_steps[:, BY_AMPLITUDE] * (above - below))) / (2 * DIFFERENCE_STEP)


def _strengths(plan: Plan, rms: float) -> np.ndarray:
    """Each step's sharpening and springs, if the linear density today has this rms."""
    forces = {stage: cast(MeshForce, force_of(plan.config, stage, rms)) for stage in plan.forces}
    pairs = ((forces[step.stage], step) for step in plan.steps)
    return np.array([(force.sharpening(step), force.springs(step)) for force, step in pairs])


def free_parameters(config: Resolved) -> list[str]:
    """The keys that are differenced: the user's own where there are rivals, such as omega_b_h2."""
    optional = Cosmology.keys_with(Role.OPTIONAL_GRADIENT)
    offered = [k for k in DIFFERENCED if k not in optional or config.is_given(f"cosmology.{k}")]
    return [key for key in offered if key not in config.cosmology.derived]


def cosmology_gradient(
    plan: Plan, cotangents: Cotangents, names: Collection[str] = DIFFERENCED
) -> dict[str, float]:
    """∂loss/∂parameters, from central differences of those numbers.

    All other parameters stay as they were given, the amplitude included.
    """
    config = plan.config
    linear = plan.start.linear
    gradient = {}
    is_camb = config.initial.spectrum == "camb" and linear.source is None
    step = CAMB_DIFFERENCE_STEP if is_camb else DIFFERENCE_STEP
    for name in (name for name in free_parameters(config) if name in names):
        value = getattr(config.cosmology, name)
        ends = value if name in NEVER_NEGATIVE and value < step else value - step, value + step
        below, above = (_linearised_loss(_moved(plan, name, end), cotangents) for end in ends)
        gradient[name] = float(np.sum(above - below) / (ends[1] - ends[0]))
    of_density, of_curvature = (float(part.sum()) for part in cotangents.start[:2])
    if plan.start.follows_spectrum:
        of_density += by_rms(plan, cotangents.steps)
    gradient["sigma8"] = (of_density + of_curvature * linear.follows_A_s) / linear.sigma8
    A_s = config.cosmology.A_s
    if A_s:
        gradient["A_s"] = (of_density * linear.follows_A_s + of_curvature) / (2 * A_s)
        if config.cosmology.ln_1e10_A_s is not None:
            gradient["ln_1e10_A_s"] = A_s * gradient["A_s"]
    f_nl = cotangents.start.f_nl
    return gradient | ({} if f_nl is None else {"f_nl": f_nl})


def _moved(plan: Plan, name: str, value: float) -> Plan:
    """The plan with one parameter moved, and the same start.

    That is not checked, so it may cross a limit.
    """
    config = plan.config.amended({f"cosmology.{name}": value}, Origin.USER)
    derived = config.cosmology.derived
    config = config.amended(
        dict(zip(dotted(derived), derived.values(), strict=True)), Origin.IMPLIED
    )
    ends = step_times(config, 0.0, output_times(config, 0.0), early=np.inf)
    steps = steps_to(ends, config, plan.start)
    staged = (new._replace(stage=old.stage) for new, old in zip(steps, plan.steps, strict=True))
    return replace(plan, config=config, steps=tuple(staged))


def _linearised_loss(moved: Plan, cotangents: Cotangents) -> np.ndarray:
    """The terms of the linearised loss: each number of the moved plan, times its cotangent."""
    config = moved.config
    background = config.cosmology.background
    rms = moved.start.rms
    terms: list[Any] = []
    if cotangents.start.density.any():
        linear = linear_theory(config, Communicator(), Diagnostics(), moved.start.linear.source)
        terms += _of_the_start(config, linear, cotangents.start)
        if cotangents.steps[:, BY_AMPLITUDE].any():
            box = config.box
            rms = expected_rms(linear.spectrum, box.particles, box.size, config.initial.cutoff)
    numbers = []
    for step, strengths in zip(moved.steps, _strengths(moved, rms), strict=True):
        unit = background.growth(step.a).velocity_unit
        flow = 100 * step.a * background.hubble(step.a)
        box = config.box
        mesh = moved.heated_mesh(step) or 0
        heat = Heating.unit_at(step.a, background, box.size, box.particles, mesh)
        numbers.append((step.half, step.p, step.kick, *strengths, unit, flow, heat))
    terms.append(cotangents.steps * numbers)
    terms += _of_the_neutrinos(moved, cotangents)
    if cotangents.cone and cotangents.sky:
        terms += _of_the_sky(cotangents.cone, moved, cotangents.sky)
    return np.concatenate([np.ravel(term) for term in terms])


def _of_the_start(config: Resolved, linear: Linear, cotangents: StartCotangents) -> Iterator[Any]:
    cosmology = config.cosmology
    curvature = primordial(linear.A_s or 0, cosmology.n_s, cosmology.alpha_s, cosmology.h)
    for spectrum, by_amplitude in zip((linear.spectrum, curvature), cotangents[:2], strict=True):
        used = np.flatnonzero(by_amplitude)
        k = 2 * np.pi / config.box.size * np.sqrt(used)
        yield by_amplitude[used] * np.log(spectrum(k)) / 2


def _of_the_neutrinos(moved: Plan, cotangents: Cotangents) -> Iterator[Any]:
    force = neutrino_force(moved.config)
    if force and cotangents.start.first_growth is not None:
        yield cotangents.start.first_growth * np.log(force.table(force.neutrinos.growth, 0.0))
        for step, by_table in zip(moved.steps, cotangents.neutrinos, strict=True):
            yield by_table * force.of_a_kick(step)


def _of_the_sky(cone: SmoothCone, moved: Plan, cotangents: SkyCotangents) -> Iterator[Any]:
    other = SmoothCone(moved, cone.sources)
    yield cotangents.edges * other.edges
    yield cotangents.densities * np.log(other.densities)
    yield cotangents.lensing * other.lensing
    for number, by_lag in cotangents.lags.items():
        step = moved.steps[number - 1]
        radii = cone.radii(cone.plan.steps[number - 1])
        start = min(cone.spans[number][0], 0.99 * step.a)
        yield by_lag * other.lag_by_radius(step, start)(radii)
