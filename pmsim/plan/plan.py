"""Joins the parameters, the checked inputs and the schedule into the plan of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..config.cosmology import Cosmology, dotted
from ..config.presets import PRESETS
from ..config.schema import Config, Origin, Resolved
from ..cosmology.background import particle_mass
from ..errors import InputError
from ..force import FORCES, Force
from ..force.p3m import P3M
from ..force.pm import PM
from ..initial.from_field import BigBang, FromLPT
from ..initial.from_snapshot import FromSnapshot
from ..initial.start import Arguments, Start
from ..parallel.communicator import Communicator
from ..stepping.schedule import Step, plan_steps
from .accuracy_warnings import accuracy_warnings
from .times import early_growth, output_times, step_times, steps_before

STARTS: dict[str, type[Start]] = {"big-bang": BigBang, "lpt": FromLPT, "snapshot": FromSnapshot}
OF_THE_PAPER = (
    "the paper's method is made for early times. By z = 0, its plain PM steps leave P(k) several "
    'per cent low from k = 0.3 h/Mpc. preset = "pm" is more accurate, and "nbody" resolves halos'
)
# For a force that does not read these keys:
NEUTRAL = {
    "resample": 1,
    "substeps": 1,
    "sharpen": 0,
    "sharpen_halos": 0,
    "shell_kicks": 0,
    "lattice_boost": 0,
    "lattice_pattern": 0,
    "poisson": "fft",
}


@dataclass(frozen=True)
class Plan:
    """The resolved description of a run.

    The forces, the log, parameters.toml, file headers and restarts all read this.
    """

    config: Resolved
    start: Start
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]  # for each output, the number of steps before it

    @classmethod
    def of(
        cls, config: Resolved, start: Start, steps: Sequence[Step], outputs: Sequence[int]
    ) -> Plan:
        """Make a plan, with the defaults that follow from the inputs and the steps."""
        defaults = {k: v for k, v in start.defaults.items() if not config.is_stated(k)}
        spans = np.diff([start.a, *(step.a for step in steps)])
        for stage in {step.stage for step in steps}:
            longest = max(span for span, s in zip(spans, steps, strict=True) if s.stage == stage)
            for key, value in _defaults_for_steps(config, stage, longest).items():
                defaults[f"force.{stage}.{key}"] = value
        unknown = [key for key in dotted(start.unknown) if not config.is_stated(key)]
        config = config.amended(defaults, Origin.PLANNED).marked(unknown, Origin.UNKNOWN)
        return cls(config, start, tuple(steps), tuple(outputs))

    @cached_property
    def cosmology(self) -> Cosmology:
        table = self.config.cosmology
        origin = self.config.origin
        return table.without(k for k in table.known if origin(f"cosmology.{k}") is Origin.UNKNOWN)

    @cached_property
    def forces(self) -> dict[str, Force]:
        """The force of each stage that some step uses."""
        return {
            step.stage: force_of(self.config, step.stage, self.start.rms) for step in self.steps
        }

    @property
    def notes(self) -> list[str]:
        """The plan in words, for the log and `pmsim check`."""
        time = self.config.time
        preset = self.config.preset
        spacing = (
            "even in a after the first" if time.spacing == "equal" else f"even in {time.spacing}"
        )
        spacing = "as listed" if time.redshifts else spacing
        if not time.redshifts and len(self.steps) > time.steps:
            added = len(self.steps) - time.steps
            spacing += f", with {added} added where the outputs would leave a step too long"
        notes = [*self.start.diagnostics.notes]
        notes.append(f'preset "{preset}": {len(self.steps)} {time.integrator} steps, {spacing}')
        if preset not in PRESETS and "late" in self.forces:
            notes.append(OF_THE_PAPER)
        follows = any(force.follows_amplitude for force in self.forces.values())
        if follows and isinstance(self.start, FromSnapshot):
            notes.append("the forces follow the spectrum above, so it must be the snapshot's own")
        for stage, force in self.forces.items():
            notes.append(f"force.{stage}: {', '.join([force.name, *force.describe()])}")
        return notes

    def check(self) -> list[str]:
        """Refuse forces that cannot work. Returns the warnings about them and about the inputs."""
        warnings = self.config.migration_warnings + self.config.judged(self.start.diagnostics)
        for stage, force in self.forces.items():
            table = f"[force.{stage}]"
            settings = getattr(self.config.force, stage)
            for key in sorted(NEUTRAL.keys() - force.declared_keys()):
                if getattr(settings, key) != NEUTRAL[key]:
                    names = (
                        f'"{n}"' for n, other in FORCES.items() if key in other.declared_keys()
                    )
                    raise InputError(
                        f"{table}: {key} is for method = {' or '.join(names)}, and this run's is "
                        f'"{force.name}". Remove that key, or choose another preset or method.'
                    )
            warnings += force.check(table, self.config.compute.precision)
        return warnings + self.config.judged(accuracy_warnings(self.config, self.start, self.steps))

    def linear_power(self, k: np.ndarray, a: float) -> np.ndarray:
        power = self.start.linear.spectrum(k) * self.cosmology.background.growth(a).D ** 2
        force = self.start.neutrinos
        return power * force.neutrinos.growth(k, a) ** 2 if force else power

    @property
    def costs(self) -> list[float]:
        """The rough cost of each step, in plain PM steps."""
        return [self.forces[step.stage].cost for step in self.steps]

    def origin(self, steps_done: int) -> dict[str, Any]:
        """The preset, the last force and the particle mass in Msun/h, as products state them."""
        force = self.forces[self.steps[steps_done - 1].stage].name if steps_done else "none"
        mass = particle_mass(self.cosmology.background, self.config.box.spacing)
        return {"preset": self.config.preset, "force": force, "particle_mass": mass}

    def heated_mesh(self, step: Step) -> int | None:
        """The cells per side on which the velocities after a step are corrected, if they are."""
        force = self.forces[step.stage]
        is_wanted = self.config.output.correct_velocities and step.stage == "late"
        return force.mesh if is_wanted and isinstance(force, PM) else None


def _defaults_for_steps(config: Resolved, stage: str, longest: float) -> dict[str, float]:
    """The values in a stage's table that follow from its steps, which span at most `longest` in a.

    A preset's softening is made for its own steps and inner kicks. It widens if the user has fewer.
    """
    force = force_of(config, stage)
    defaults = force.defaults_for_steps(longest)
    preset = PRESETS.get(config.preset) if stage == "late" else None
    if not (preset and isinstance(force, P3M)) or force.uses_tree:
        return {k: v for k, v in defaults.items() if config.flat[f"force.{stage}.{k}"] is None}
    if config.is_given("force.late.softening"):
        return {}
    wanted = (
        preset.softening(force.spacing, longest) if force.has_inner_kicks else defaults["softening"]
    )
    return {"softening": max(min(wanted, force.widest_softening), preset.softening(force.spacing))}


def make_plan(config: Config, comm: Communicator, arguments: Arguments | None = None) -> Plan:
    """Read and check all inputs, and lay out the steps."""
    config = config.completed()
    arguments = arguments or Arguments()
    if arguments.density is not None and arguments.noise is not None:
        raise InputError("noise and density exclude each other. Pass only one.")
    start = STARTS[config.initial.method](config, comm, arguments)
    times = output_times(config, start.a)
    ends = step_times(config, start.a, times, early_growth(config, start.rms))
    return Plan.of(config, start, steps_to(ends, config, start), steps_before(times, ends))


def steps_to(ends: Sequence[float], config: Resolved, start: Start) -> list[Step]:
    """The steps that end at these scale factors.

    From a = 0, FastPM's step is only Zel'dovich's approximation, so a preset takes BullFrog's.
    """
    integrator = config.time.integrator
    is_too_rough = integrator == "fastpm" and config.preset in PRESETS
    return plan_steps(
        config.cosmology.background,
        start.a,
        ends,
        integrator=integrator,
        from_the_big_bang="bullfrog" if is_too_rough else integrator,
        early_steps=config.force.early.steps,
        early_until=early_growth(config, start.rms),
    )


def force_of(config: Resolved, stage: str, rms: float = 0.0) -> Force:
    settings = getattr(config.force, stage)
    kind = FORCES[settings.method]
    values = {key: getattr(settings, key) for key in kind.declared_keys()}
    return kind(config.box.particles, config.box.size, rms=rms, **values)
