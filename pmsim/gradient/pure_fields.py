"""Grids and the linear density as pure functions of whole NumPy arrays, as `pure` has runs."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any, cast

import numpy as np

from ..analysis.grids import grid_vjp
from ..arguments import UserArray
from ..config.schema import Config
from ..errors import InputError
from ..initial.density_modes import given_density
from ..initial.from_field import BigBang
from ..initial.local_fields import local_density
from ..initial.start import Arguments
from ..linear_fields import field_alone
from ..parallel.lattice import Lattice
from ..parallel.team import Team
from ..particles.state import State, from_sites
from ..plan.plan import Plan, make_plan
from ..plan.ranks import check_ranks, plan_on
from .cosmology import STEP_NUMBERS, Cotangents, cosmology_gradient
from .pure import Arrays, Values, parameters_in, require_variable, turn
from .start import pull_back_modes


class PureGrid:
    """The inputs are `displacements` and any `weights`, and the output is `density`."""

    def __init__(self, config: Config, size: int, assignment: str, comm: Any) -> None:
        self.team = Team.start(comm, **config.compute.model_dump())
        self.real = self.team.backend.real
        check_ranks(config, self.team.comm.size)
        self._lattice = Lattice(self.team, config.box.particles, config.box.size)
        self._cosmology = config.cosmology
        self._size = size
        self._assignment = assignment
        nothing = np.broadcast_to(0.0, (*(config.box.particles,) * 3, 3))
        density, _ = self._vjp({"displacements": nothing})
        self.shapes = {"density": density.shape}

    def values(self, inputs: Arrays) -> Arrays:
        with turn(self.team, "grid", inputs):
            density, _ = self._vjp(inputs)
            return {"density": density}

    values_for_gradient = values

    def gradient(self, inputs: Arrays, cotangents: Arrays, names: Collection[str]) -> Arrays:
        with turn(self.team, "grid's gradient", inputs):
            _, pull_back = self._vjp(inputs)
            found = pull_back(cotangents["density"])
            return found | {"displacements": self.team.comm.concatenate(found["displacements"])}

    def _vjp(self, inputs: Arrays) -> tuple[np.ndarray, Any]:
        with self.team.comm.together():
            given = UserArray("displacements", inputs["displacements"])
            psi = from_sites(self.team, given.take(self._lattice.slabs.local))
        state = State(self._lattice, self._cosmology, a=1.0, psi=psi, pi=psi)
        weights = inputs.get("weights")
        return grid_vjp(state, self._size, assignment=self._assignment, weights=weights)


class PureLinearDensity:
    """The inputs are `noise` and any parameters of the cosmology, and the output is `density`."""

    def __init__(self, config: Config, spectrum: Any, comm: Any) -> None:
        cube = (config.box.particles,) * 3
        self.team = Team.start(comm, **config.compute.model_dump())
        self.real = self.team.backend.real
        self.shapes: dict[str, tuple[int, ...]] = {"density": cube}
        self._config = field_alone(config)
        self._lattice = Lattice(self.team, config.box.particles, config.box.size)
        arguments = Arguments(noise=np.broadcast_to(0.0, cube), spectrum=spectrum, is_trial=True)
        self._first = plan_on(self.team, self._config, arguments)
        self._arguments = arguments._replace(spectrum=self._first.start.linear.source)
        self._planned = lru_cache(maxsize=4)(self._plan)

    def require_names(self, names: Collection[Any]) -> None:
        require_variable(names, self._first)

    def values(self, inputs: Arrays) -> Arrays:
        with turn(self.team, "linear density", inputs):
            _, start = self._start(inputs)
            return {"density": self.team.comm.concatenate(local_density(start, self._lattice))}

    values_for_gradient = values

    def gradient(self, inputs: Arrays, cotangents: Arrays, names: Collection[str]) -> Arrays:
        with turn(self.team, "linear density's gradient", inputs):
            if not np.isfinite(cotangents["density"]).all():
                raise InputError(
                    "the gradient with respect to the density is not finite. Check the loss."
                )
            plan, start = self._start(inputs)
            d_modes = given_density(self._lattice, cotangents["density"].__getitem__)
            d_modes *= self._lattice.side**3
            local, of_start = pull_back_modes(start, self._lattice, d_modes)
            by_steps = np.zeros((len(plan.steps), STEP_NUMBERS))
            found = cosmology_gradient(plan, Cotangents(by_steps, of_start, []), names)
            noise = self.team.comm.concatenate(local)
            if self._config.initial.field_order == "fortran":
                noise = noise.T
            by_parameters = {name: np.array(found[name]) for name in names if name != "noise"}
            return by_parameters | {"noise": noise}

    def _start(self, inputs: Arrays) -> tuple[Plan, BigBang]:
        plan = self._planned(parameters_in(inputs))
        return plan, cast(BigBang, plan.start).with_noise(inputs["noise"], self.team.comm)

    def _plan(self, values: Values) -> Plan:
        config = self._config.overruled({f"cosmology.{name}": value for name, value in values})
        return make_plan(config, self.team.comm, self._arguments)
