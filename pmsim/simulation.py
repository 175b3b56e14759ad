"""The main loop."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import numpy as np

from .arguments import number, real_array, whole
from .config.schema import Config, Origin, require_config
from .errors import InputError, RunError
from .initial.from_field import BigBang
from .initial.start import Arguments
from .mesh.sheet import has_folded
from .parallel.lattice import Lattice
from .parallel.team import Team, warn
from .particles.listener import Listener
from .particles.state import State
from .plan.plan import Plan
from .plan.ranks import check_ranks, plan_on
from .plan.used_keys import unused_warnings
from .stepping.schedule import Step


class MainLoop:
    """The loop over a plan's steps: from its start, or from the state after `steps_done` of them.

    It calls its `listeners` around every step, in the order in which they were added.
    """

    def __init__(
        self, plan: Plan, team: Team, state: State | None = None, steps_done: int = 0
    ) -> None:
        self.plan = plan
        self.team = team
        self.steps_done = steps_done
        self.lattice = Lattice(team, plan.config.box.particles, plan.config.box.size)
        self.listeners: list[Listener] = []
        self.remarks: list[str] = []  # the force's, on the latest step
        self._state = state and self._described(state)
        self._has_folded = False
        self._begun = 0  # the latest step that was started

    @property
    def state(self) -> State:
        """The particles now. Each step changes this object, so `copy` it to keep it."""
        if self._state is None:
            with self.team.timed("initial"):
                state = self.plan.start.state(self.lattice, self.plan.cosmology)
            self._state = self._described(state)
        return self._state

    def run(self) -> State:
        """Take all the remaining steps.

        Returns
        -------
        State
            The particles at the end of the run.
        """
        for _ in self:
            pass
        return self.state

    def __iter__(self) -> Iterator[Step]:
        """Take the remaining steps, yielding each when it is done."""
        while self.steps_done < len(self.plan.steps):
            yield self.take_step()

    def take_step(self) -> Step:
        """Take the next step, and return it."""
        step = self.plan.steps[self.steps_done]
        state = self.state
        for listener in self.listeners:
            listener.before_step(step, state)
        self._advance(step, state)
        for listener in self.listeners:
            listener.after_step(step, state)
        return step

    def _advance(self, step: Step, state: State) -> None:
        """Move the particles, and free the memory that the next step has no use for."""
        self._begin(step)
        force = self.plan.forces[step.stage]
        state.make_room()
        midway = partial(self._midway, step, state)
        self.remarks = force.advance(self.lattice, state.psi, state.pi, step, midway)
        state.a = step.a
        self.steps_done = step.number
        self._described(state)
        if self.steps_done == len(self.plan.steps):
            self.team.release()
        elif self.plan.steps[self.steps_done].stage != step.stage:
            self.team.backend.release()

    def _described(self, state: State) -> State:
        """Tell the state what its products need to know of the run so far."""
        state.is_sharpened = self.plan.config.force.late.sharpen_halos > 0
        state.linear_table = self.plan.start.linear_table
        state.preset = self.plan.config.preset
        state.force = self.plan.origin(self.steps_done)["force"]
        if self.steps_done:
            step = self.plan.steps[self.steps_done - 1]
            state.resolves_halos = self.plan.forces[step.stage].resolves_halos
            state.heated_mesh = self.plan.heated_mesh(step)
        return state

    def _midway(self, step: Step, state: State) -> None:
        """Do what is due just before the mesh's kick."""
        self._warn_if_folded(step)
        if self.plan.start.neutrinos:
            self.plan.start.neutrinos.kick(self.lattice, state.psi, state.pi, step)

    def _begin(self, step: Step) -> None:
        """Refuse a step that was begun before, since it left the particles half-way."""
        if self._begun == step.number:
            raise RunError(f"step {step.number} was interrupted half-way. Start a new Simulation.")
        self._begun = step.number

    def _warn_if_folded(self, step: Step) -> None:
        """Warn once if a force resamples a sheet whose streams have crossed."""
        resamples = getattr(self.plan.config.force, step.stage).resample > 1
        may_fold = not self._has_folded and step.D_middle > self.plan.start.unfolded_until
        if resamples and may_fold and has_folded(self.lattice, self.state.psi):
            self._has_folded = True
            warn(
                self.team.comm,
                f"the sheet has folded by step {step.number}, so resampling it puts mass in wrong "
                "places. Take shorter steps, lower force.early.steps, or set resample = 1 in "
                f"[force.{step.stage}].",
            )


class Simulation(MainLoop):
    """A run in memory, which writes no files.

    Call `run` to take all the steps. Or iterate over the simulation, which takes one step at a time
    and yields its `Step`.

    Parameters
    ----------
    config : Config
        The parameters of the run.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.
    density : ndarray, shape (N, N, N), optional
        The linear density contrast at z = 0, in place of the seed and the spectrum. Each rank may
        give only its `local_planes`.
    noise : ndarray, shape (N, N, N), optional
        White noise of unit variance, in place of the seed. Each rank may give only its
        `local_planes`.
    spectrum : (k, P), data frame or callable, optional
        The linear power spectrum, in place of `initial.spectrum`. k is in h/Mpc, and P in (Mpc/h)³.

    Attributes
    ----------
    state : State
        The particles now. Each step changes this object in place, so `copy` it to keep it.
    config : Config
        The parameters, with every default filled in.
    schedule : list of Step
        All the steps of the run, taken or not.
    steps_done : int
        The number of steps that have been taken.

    Examples
    --------
    This keeps the particles at z = 1, and runs on to z = 0.

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> simulation = pmsim.Simulation(config.replace({"output.redshifts": [1, 0]}))
    >>> for step in simulation:
    ...     if np.isclose(step.redshift, 1):
    ...         earlier = simulation.state.copy()
    >>> earlier, simulation.state
    (<State of 4096 in 200 Mpc/h at z = 1>, <State of 4096 in 200 Mpc/h at z = 0>)
    """

    def __init__(
        self,
        config: Config,
        *,
        comm: Any = None,
        density: np.ndarray | None = None,
        noise: np.ndarray | None = None,
        spectrum: Any = None,
    ) -> None:
        super().__init__(*plan_in_memory(config, comm, Arguments(density, noise, spectrum)))

    def __repr__(self) -> str:
        box = self.config.box
        steps = f"{self.steps_done} of {len(self.schedule)} steps done"
        return f"<Simulation of {box.particles}³ particles in {box.size:g} Mpc/h, {steps}>"

    @property
    def config(self) -> Config:
        """The completed parameters."""
        return self.plan.config

    @property
    def schedule(self) -> list[Step]:
        """The run's steps, taken or not."""
        return list(self.plan.steps)

    def lpt(self, order: int, redshift: float) -> State:
        """Make a new state from this run's linear field, by Lagrangian perturbation theory.

        Parameters
        ----------
        order : int
            The order of the theory. Order 1 is the Zel'dovich approximation.
        redshift : float
            The redshift of the new state.

        Returns
        -------
        State
            The particles. The simulation's own state stays as it is.
        """
        order = whole("order", order, 1)
        redshift = number("redshift", redshift, 0)
        start = self.plan.start
        if not isinstance(start, BigBang):
            raise InputError("a run that starts from a snapshot has no linear field for LPT.")
        return start.lpt(self.lattice, self.plan.cosmology, order, 1 / (1 + redshift))

    def linear_power(self, k: np.ndarray, redshift: float | None = None) -> np.ndarray:
        """Evaluate the linear power spectrum of this run.

        Parameters
        ----------
        k : array_like
            Wave numbers in h/Mpc.
        redshift : float, optional
            The default is the redshift of the current state.

        Returns
        -------
        ndarray
            P(k) in (Mpc/h)³, in the shape of `k`.
        """
        a = self.state.a if redshift is None else 1 / (1 + number("redshift", redshift, 0))
        return self.plan.linear_power(
            real_array("k", value=k, shape=None, unit="h/Mpc", h=self.config.cosmology.h), a
        )


def local_planes(config: Config, *, comm: Any = None) -> slice:
    """Find which planes of the lattice this rank holds in a run.

    Parameters
    ----------
    config : Config
        The parameters of the run.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.

    Returns
    -------
    slice
        This rank's part of the first axis of an (N, N, N) field.

    Examples
    --------
    One rank holds all the planes.

    >>> pmsim.local_planes(pmsim.Config(box={"size": 200, "particles": 16}))
    slice(0, 16, None)
    """
    require_config(config)
    team = Team.start(comm)
    check_ranks(config, team.comm.size)
    return team.slabs(config.box.particles).local


def plan_in_memory(
    config: Config, comm: Any, arguments: Arguments, also_read: Collection[str] = ()
) -> tuple[Plan, Team]:
    """Plan a run without files. One that is repeated from its parameters.toml may name some."""
    require_config(config)
    team = Team.start(comm, **config.compute.model_dump())
    plan = plan_on(team, config, arguments)
    stored = [key for key in plan.config.given if plan.config.origin(key) is Origin.STORED]
    of_files = [
        key for key in stored if not key.startswith(("cosmology", "initial", "time", "force"))
    ]
    for warning in plan.check() + unused_warnings(plan, arguments, [*of_files, *also_read]):
        warn(team.comm, warning)
    return plan, team
