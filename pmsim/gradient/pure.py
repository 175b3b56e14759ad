"""Runs as pure functions of whole NumPy arrays, as a library of autodiff needs them.

Each takes and gives dicts of arrays. Under MPI, all ranks must make the same calls.
"""

import math
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any, cast

import numpy as np
import xxhash

from ..config.cosmology import Cosmology
from ..config.roles import Role, Sets
from ..config.schema import Config
from ..diagnostics import Diagnostics
from ..errors import InputError, RunError
from ..initial.from_field import BigBang
from ..initial.start import Arguments
from ..lightcone.smooth import SmoothCone
from ..mesh.sizes import Memory
from ..parallel.team import Team, warn
from ..particles.state import from_sites
from ..plan.memory import check_memory
from ..plan.plan import Plan, make_plan
from .adjoint import Recording, StateCotangent
from .cosmology import cosmology_gradient
from .run import Results
from .setup import gradient_memory, plan_with_gradient, with_a_mesh_preset

NAMES = Cosmology.keys_with(Role.DIFFERENCED, Role.EXACT_GRADIENT)
Arrays = dict[str, np.ndarray]
Values = tuple[tuple[str, float], ...]  # parameters of the cosmology, by name

_one_at_a_time = threading.Lock()  # XLA may make calls from several threads


@contextmanager
def turn(team: Team, kind: str, inputs: Arrays) -> Iterator[str]:
    """Let one thread at a time make a call, the same on all ranks. Gives the inputs' digest."""
    digest = xxhash.xxh3_128()
    for name, values in sorted(inputs.items()):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(values).data)
    with _one_at_a_time:
        team.backend.make_current()
        if len(set(team.comm.allgather((kind, digest.hexdigest())))) > 1:
            raise RunError("the ranks made different calls. Give all the same whole arrays.")
        yield digest.hexdigest()


def require_variable(names: Collection[Any], plan: Plan) -> None:
    """Refuse names that are no parameters of this plan's cosmology with a gradient."""
    for name in names:
        if name not in NAMES:
            raise InputError(
                f"{name!r} is no parameter that can vary. Choose from {', '.join(NAMES)}, and set "
                "others in the config."
            )
        for rival in {*names}.intersection(Cosmology.rivals_of(name)):
            quantity = Cosmology.marks(Sets)[name].quantity
            raise InputError(f"{name} and {rival} both set {quantity}. Give only one.")
    if "f_nl" in names and not plan.start.linear.A_s:
        raise InputError("f_nl needs the A_s of the spectrum's table. Set both in the config.")


def parameters_in(inputs: Arrays) -> Values:
    """The parameters of the cosmology among the inputs."""
    return tuple((name, float(inputs[name])) for name in NAMES if name in inputs)


class PureRun:
    """A run as a pure function.

    The inputs are `noise` and any of `NAMES`. Only the latest tape is kept.
    """

    def __init__(self, config: Config, spectrum: Any, comm: Any) -> None:
        side = config.box.particles
        self._arguments = Arguments(
            None, noise=np.broadcast_to(0.0, (side,) * 3), spectrum=spectrum, is_trial=True
        )
        plan, self.team, self._cone = plan_with_gradient(
            config, comm, self._arguments, has_outputs=True
        )
        self._config = with_a_mesh_preset(config)
        self._first = plan
        self.real = self.team.backend.real
        self._arguments = self._arguments._replace(spectrum=plan.start.linear.source)
        fields = (len(plan.outputs), side, side, side, 3)
        self.shapes: dict[str, tuple[int, ...]] = {"displacements": fields, "velocities": fields}
        self.shapes["hubble_flow"] = fields[:1]
        cone = self._cone
        if cone:
            rows = {"maps": [cone.shells], "kappa": [], "kappa_sources": [len(cone.sources)]}
            self.shapes |= {name: (*first, cone.pixels) for name, first in rows.items()}
        whole = sum(3 * math.prod(shape) * self.real.itemsize for shape in self.shapes.values())
        memory = gradient_memory(
            plan,
            ranks=self.team.comm.size,
            threads=self.team.backend.threads,
            states=len(plan.outputs),
            cone=cone,
        )
        check_memory(self.team, memory + Memory(whole))
        self._planned = lru_cache(maxsize=4)(self._plan)
        self._tape: dict[str, Recording] = {}  # by the digest of its inputs
        self._has_warned = False
        self._has_run = False

    def require_names(self, names: Collection[Any]) -> None:
        require_variable(names, self._first)

    def values(self, inputs: Arrays) -> Arrays:
        with turn(self.team, "values", inputs):
            return self._whole(self._record(inputs, has_adjoint=False))

    def values_for_gradient(self, inputs: Arrays) -> Arrays:
        with turn(self.team, "tape", inputs) as digest:
            self._tape.clear()
            self._tape[digest] = self._record(inputs)
            return self._whole(self._tape[digest])

    def gradient(self, inputs: Arrays, cotangents: Arrays, names: Collection[str]) -> Arrays:
        """The gradient with respect to the inputs of these names.

        Outputs that the loss does not use may be left out.
        """
        with turn(self.team, "gradient", inputs) as digest:
            recording = self._tape.pop(digest, None)
            self._tape.clear()
            for name, values in cotangents.items():
                if not np.isfinite(values).all():
                    raise InputError(
                        f"the gradient with respect to {name} is not finite. Check the loss."
                    )
            recording = recording or self._record(inputs)
            local, numbers = recording.pull_back(
                lambda steps: self._by_state(recording, steps, cotangents),
                self._by_maps(recording, cotangents),
            )
            found = cosmology_gradient(recording.plan, numbers, names)
            noise = self.team.comm.concatenate(local)
            is_reversed = self._config.initial.field_order == "fortran"
            return {name: np.array(found[name]) for name in names if name != "noise"} | {
                "noise": noise.T if is_reversed else noise
            }

    def _record(self, inputs: Arrays, has_adjoint: bool = True) -> Recording:
        values = parameters_in(inputs)
        plan, cone = self._planned(values) if values else (self._first, self._cone)
        start = cast(BigBang, plan.start).with_noise(inputs["noise"], self.team.comm)
        if self._has_run:  # one look for a folded sheet, and one warning, are enough
            start.unfolded_until = math.inf
        self._has_run = True
        return Recording(
            replace(plan, start=start),
            self.team,
            kept=plan.outputs,
            cone=cone,
            has_adjoint=has_adjoint,
        )

    def _plan(self, values: Values) -> tuple[Plan, SmoothCone | None]:
        """Plan the run with other parameters.

        Each value displaces the config's rivals of it, as sigma8 does A_s.
        """
        config = self._config.overruled({f"cosmology.{name}": value for name, value in values})
        plan = make_plan(config, self.team.comm, self._arguments)
        layouts = [([step.stage for step in p.steps], p.outputs) for p in (plan, self._first)]
        if layouts[0] != layouts[1] and not self._has_warned:
            self._has_warned = True
            warn(
                self.team.comm,
                f"with {dict(values)} the steps are laid out otherwise than with the config's own "
                "cosmology, so the result jumps in between. Set force.early.steps to a number, "
                'and time.spacing = "a"',
            )
        cone = self._cone and SmoothCone(plan, self._cone.sources)
        if cone:
            cone.check(Diagnostics())
        return plan, cone

    def _whole(self, recording: Recording) -> Arrays:
        results = Results(recording)
        join = self.team.comm.concatenate
        found = {name: np.empty(self.shapes[name], self.real) for name in self.shapes}
        for n, state in enumerate(results.states):
            found["displacements"][n] = join(state.local_displacements())
            found["velocities"][n] = join(state.local_velocities())
            state.make_room()
            found["hubble_flow"][n] = state.hubble_flow
        for name in list(self.shapes)[3:]:
            found[name][...] = join(getattr(results, name).T).T
        return found

    def _by_state(self, recording: Recording, steps: int, cotangents: Arrays) -> StateCotangent:
        n = sorted(recording.states).index(steps)
        planes = recording.states[steps].local_planes
        psi, velocities = (
            from_sites(self.team, cotangents[name][n, planes]) if name in cotangents else None
            for name in ("displacements", "velocities")
        )
        flow = float(cotangents["hubble_flow"][n]) if "hubble_flow" in cotangents else 0.0
        return StateCotangent(psi, velocities, flow)

    def _by_maps(
        self, recording: Recording, cotangents: Arrays
    ) -> tuple[np.ndarray, np.ndarray] | None:
        names = list(self.shapes)[3:]
        if not (recording.sky and cotangents.keys() & names):
            return None
        maps, kappa, sources = (
            cotangents.get(name, np.zeros(self.shapes[name]))[..., recording.sky.pixels.local]
            for name in names
        )
        return maps, np.array([kappa, *sources])
