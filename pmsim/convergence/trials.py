"""The small runs of a convergence test, made from a user's parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import whole
from ..config.dotted_keys import nested
from ..config.presets import PRESETS
from ..config.schema import Config
from ..config.values import MAX_STEPS
from ..errors import InputError
from ..plan.plan import Plan

FEWEST_PARTICLES = 16  # per side
SIDES = {
    1.5: 48,
    0.75: 40,
    0.0: 32,
}  # by the least spacing in Mpc/h: finer lattices take more steps
CONVERGED_STEPS = 2  # times nbody's, with the user's own particles
MORE_STEPS = 2  # times the user's or nbody's, whichever are more
DOUBLE_FROM = 100  # the redshift of an output from which the better runs take double precision
SHARED_TABLES = ("cosmology.", "initial.", "compute.")
OF_THE_START = ("initial.method", "initial.redshift", "initial.lpt_order", "initial.cutoff")
OF_A_FILE = ("initial.noise", "initial.field_order")


def scalable(config: Config) -> Config:
    """The user's parameters with a seed for any file of noise. Refuses what cannot be scaled."""
    if config.initial.method == "snapshot":
        raise InputError(
            "a run from a snapshot cannot be scaled down, as its waves are not known. Test a run "
            "from the Big Bang instead: remove initial.method and initial.snapshot."
        )
    if config.initial.density:
        raise InputError(
            "a run from initial.density cannot be scaled down, as its spectrum is not known. "
            "Remove that key, and give the spectrum in initial.spectrum."
        )
    values = {key: value for key, value in config.given.items() if key not in OF_A_FILE}
    if config.output.redshifts == ():
        del values["output.redshifts"]
    return Config(**nested(values))


def side_of_the_test(config: Config, wanted: Any, ranks: int) -> int:
    """The test's particles per side: those `wanted`, or by default as many as take minutes."""
    own = config.box.particles
    if wanted is not None:
        side = whole("particles", wanted, FEWEST_PARTICLES, 4096)
        if side % 2:
            raise InputError(f"particles must be even, such as {side + 1}.")
    else:
        usual = next(side for spacing, side in SIDES.items() if config.box.spacing >= spacing)
        side = max(min(usual, own), FEWEST_PARTICLES, ranks + ranks % 2)
        side = min(range(side, side + 17, 2), key=lambda n: _mesh_rounding(config, n))
    if side < ranks:
        raise InputError(f"{ranks} ranks cannot share {side} planes. Raise particles to {ranks}.")
    return side


def _meshes(config: Config) -> dict[str, int]:
    """The sizes of meshes that the user has set, by dotted key."""
    given = config.given.items()
    return {key: size for key, size in given if key.endswith((".mesh", ".modes")) and size}


def _mesh_rounding(config: Config, side: int) -> float:
    """The cells by which the user's own meshes miss a whole number, in a box of this side."""
    sizes = np.array([*_meshes(config).values()]) * side / config.box.particles
    return round(float(abs(sizes - np.rint(sizes)).sum()), 9)


@dataclass(frozen=True)
class Trials:
    """Runs in a box of side³ of the user's spacings, all with the same waves and outputs."""

    plan: Plan  # of the user's whole run
    side: int
    seed: int | None = None  # in the place of the user's

    @property
    def spacing(self) -> float:
        """The user's spacing of particles, in Mpc/h."""
        return self.plan.config.box.spacing

    @property
    def box_size(self) -> float:
        """The small box's size, in Mpc/h."""
        return self.side * self.spacing

    @cached_property
    def redshifts(self) -> list[float]:
        """The redshifts of the user's outputs, in time order."""
        ends = [self.plan.start.a, *(step.a for step in self.plan.steps)]
        return [max(round(1 / ends[steps] - 1, 9), 0.0) for steps in self.plan.outputs]

    def as_it_is(self) -> Config:
        """The user's run, with each step and its force just as in the whole box."""
        steps = self.plan.steps[: max(self.plan.outputs)]
        if not steps:
            return self._with_own_forces({})
        return self._with_own_forces(
            {
                "time.redshifts": [step.redshift for step in steps],
                "force.early.steps": sum(step.stage == "early" for step in steps),
            }
        )

    def with_more_steps(self) -> Config:
        """The user's forces, with `more_steps` for the whole run."""
        return self._with_own_forces(
            {
                "time.redshifts": None,
                "time.steps": self.more_steps,
                "time.z_end": self.plan.config.time.last_redshift,
            }
        )

    @property
    def more_steps(self) -> int:
        """A number of steps that is ample for any force."""
        stops = sorted({1 / (1 + z) for z in (*self.redshifts, self.plan.config.time.z_end)})
        usual = PRESETS["nbody"].step_count(self.spacing, stops)
        return min(MORE_STEPS * max(len(self.plan.steps), usual), MAX_STEPS)

    def converged(self) -> Config:
        """The best that the user's particles can do."""
        return self._by_nbody(self.side, CONVERGED_STEPS)

    def reference(self) -> Config:
        """Eight times the particles, with the short waves and the further steps that they add."""
        return self._by_nbody(2 * self.side, step_factor=1)

    def _with_own_forces(self, changes: dict[str, Any]) -> Config:
        config = self.plan.config
        tables = (*SHARED_TABLES, "preset", "time.", "force.")
        values = {key: value for key, value in config.given.items() if key.startswith(tables)}
        for key, size in _meshes(config).items():
            values[key] = max(round(size * self.side / config.box.particles), 8)
        return Config(**nested(values, self._box_and_outputs(self.side), changes))

    def _by_nbody(self, side: int, step_factor: float) -> Config:
        values = {
            key: value
            for key, value in self.plan.config.given.items()
            if key.startswith(SHARED_TABLES) and key not in OF_THE_START
        }
        values |= {"preset": "nbody", "time.z_end": self.redshifts[-1]}
        if self.redshifts[0] >= DOUBLE_FROM:
            values["compute.precision"] = "double"
        config = Config(**nested(values, self._box_and_outputs(side)))
        steps = round(step_factor * config.completed().time.steps)
        return config.replace({"time.steps": min(steps, MAX_STEPS)})

    def _box_and_outputs(self, side: int) -> dict[str, Any]:
        return {
            "initial.seed": self.plan.config.initial.seed if self.seed is None else self.seed,
            "box.size": self.box_size,
            "box.particles": side,
            "output.redshifts": self.redshifts,
        }
