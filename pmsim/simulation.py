"""The main loop."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .arguments import number, real_array, whole
from .config.schema import Config, require_config
from .errors import InputError, RunError
from .force import Force
from .force.sheet import has_folded
from .io.shared import require_same_parameters
from .parallel.lattice import Lattice
from .parallel.team import Team, warn
from .plan import make_plan
from .plan.forces import forces_of_a_step
from .plan.memory import check_memory, predict_memory
from .plan.plan import check_ranks
from .plan.start import first_state, lpt_state
from .state import State
from .stepping.schedule import Step


class Simulation:
    """A run in memory, which writes no files. Under MPI, every rank must make each call.

    `comm` is an mpi4py communicator; the default is all the ranks that were launched. `density`
    and `noise` are whole (N, N, N) arrays that take the place of the keys of the same name.
    `spectrum` takes the place of a table: (k, P), a frame, or a function P(k).
    Attributes not named in the manual are internal.
    """

    _expects_white_noise = True

    def __init__(
        self,
        config: Config,
        *,
        comm: Any = None,
        density: np.ndarray | None = None,
        noise: np.ndarray | None = None,
        spectrum: Any = None,
    ) -> None:
        require_config(config)
        self.team = team = Team.start(comm, **config.compute.model_dump())
        require_same_parameters(team.comm, config)
        check_ranks(config, team.comm.size)
        _check_memory(config.completed(), [], team)  # before any large input is read
        self.plan = make_plan(
            config, team.comm, density, noise, spectrum, self._expects_white_noise
        )
        _check_memory(self.config, self.plan.stages, team)
        self.steps_done = 0
        self.lattice = Lattice(team, config.box.particles, config.box.size)
        self._state: State | None = None
        self._has_folded = False
        self._begun = 0  # the latest step that was started
        for warning in self.plan.findings.warnings:
            warn(team.comm, warning)

    def __repr__(self) -> str:
        box, steps = self.config.box, f"{self.steps_done} of {len(self.schedule)} steps done"
        return f"<Simulation of {box.particles}³ particles in {box.size:g} Mpc/h, {steps}>"

    @property
    def config(self) -> Config:
        """The completed parameters."""
        return self.plan.config

    @property
    def schedule(self) -> list[Step]:
        return self.plan.steps

    @property
    def state(self) -> State:
        """The particles now. Each step changes this object, so `copy` it to keep it."""
        if self._state is None:
            with self.team.timed("initial"):
                self._state = first_state(self.plan, self.lattice)
        return self._state

    def run(self) -> State:
        """Take all remaining steps."""
        for _ in self:
            pass
        return self.state

    def __iter__(self) -> Iterator[Step]:
        """Take the remaining steps, yielding each when it is done."""
        state = self.state
        while self.steps_done < len(self.schedule):
            step, *later = self.schedule[self.steps_done : self.steps_done + 2]
            stage = getattr(self.config.force, step.stage)
            force, short_range = forces_of_a_step(self.lattice, stage)

            self._begin(step)
            self._drift_half(step, short_range, damping=step.p)
            if stage.resample > 1 and step.D_middle > self.plan.unfolded_until:
                self._warn_if_folded(step)
            force.kick(state.psi, state.pi, step.kick)
            self._drift_half(step, short_range)

            state.a, self.steps_done = step.a, step.number
            if not later:
                self.team.release()
            elif later[0].stage != step.stage:
                self.team.backend.release()
            yield step

    def restore(self, state: State | None, steps_done: int) -> None:
        """Go on from another state, or with None from the start (internal)."""
        self._state, self.steps_done, self._begun = state, steps_done, 0

    def lpt(self, order: int, redshift: float) -> State:
        """The same linear field in Lagrangian perturbation theory of any order."""
        order, redshift = whole("order", order, 1), number("redshift", redshift, 0)
        if self.plan.snapshot:
            raise InputError("a run that starts from a snapshot has no linear field for LPT.")
        return lpt_state(self.plan, self.lattice, order, 1 / (1 + redshift))

    def linear_power(self, k: np.ndarray, redshift: float | None = None) -> np.ndarray:
        """The linear P(k) in (Mpc/h)³ for k in h/Mpc, by default at the state's redshift."""
        a = self.state.a if redshift is None else 1 / (1 + number("redshift", redshift, 0))
        k = real_array("k", k).astype(float)
        return self.plan.linear.spectrum(k) * self.plan.background.growth(a).D ** 2

    def _begin(self, step: Step) -> None:
        if self._begun == step.number:
            raise RunError(f"step {step.number} was interrupted half-way. Start a new Simulation.")
        self._begun = step.number

    def _drift_half(self, step: Step, short_range: list[Force], damping: float = 1.0) -> None:
        """Half a step of Ψ, with a substep of drift, kick and drift for each short-range force.

        Those before the damping keep p of their kick, so all together give as much as one kick.
        """
        interval = step.half / max(2 * len(short_range), 1)
        for n, force in enumerate(short_range):
            self._drift(step, 2 * interval if n else interval)
            force.kick(self.state.psi, self.state.pi, step.kick / (1 + step.p) / len(short_range))
        self._drift(step, interval, damping)

    def _drift(self, step: Step, interval: float, damping: float = 1.0) -> None:
        """Ψ += interval·Π, after which Π is multiplied by `damping`."""
        team = self.team
        with team.timed("drift"):
            finite = team.backend.drift(self.state.psi, self.state.pi, interval, damping)
        with team.timed("exchange"):
            if team.comm.any(not finite):
                raise RunError(
                    f"a particle's position became NaN or infinite in step {step.number}. Check "
                    'the amplitude of the initial field, or set compute.precision = "double".'
                )

    def _warn_if_folded(self, step: Step) -> None:
        if not self._has_folded and has_folded(self.lattice, self.state.psi):
            self._has_folded = True
            warn(
                self.team.comm,
                f"the sheet has folded by step {step.number}, so resampling it puts mass in wrong "
                "places. Take shorter steps, lower force.early.steps, or set resample = 1 in "
                f"[force.{step.stage}].",
            )


def _check_memory(config: Config, stages: list[str], team: Team) -> None:
    check_memory(team, predict_memory(config, stages, team.comm.size, team.backend.threads))
