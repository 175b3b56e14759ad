"""Record a run, and pass a loss's gradient backwards through its steps by the adjoint method."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..backend import Array
from ..force.pm import MeshForce
from ..initial.from_field import BigBang
from ..lightcone.crossings import ConeListener
from ..lightcone.smooth import SkyCotangents, SmoothCone, SmoothMaps
from ..parallel.resources import return_freed_memory
from ..parallel.team import Team
from ..particles.listener import Listener
from ..particles.state import State
from ..plan.plan import Plan
from ..simulation import MainLoop
from ..stepping.schedule import Step
from .cosmology import Cotangents, by_rms
from .start import pull_back_start
from .tape import Entry, Tape


class StateCotangent(NamedTuple):
    """The gradient of a loss with respect to one state.

    A field that the loss does not depend on is None.
    """

    displacements: Array
    velocities: Array
    hubble_flow: float


class Recording(Listener):
    """Runs the plan. Keeps the states after the steps of these numbers, and the cone's maps."""

    def __init__(
        self,
        plan: Plan,
        team: Team,
        kept: Collection[int],
        cone: SmoothCone | None,
        has_adjoint: bool = True,
    ) -> None:
        self.plan = plan
        self.team = team
        self.states: dict[int, State] = {}
        self.sky = SmoothMaps(cone, team.comm) if cone else None
        self._kept = kept
        loop = MainLoop(plan, team)
        if self.sky:
            loop.listeners.append(ConeListener(self.sky.cone, self.sky.record))
        loop.listeners.append(self)
        if has_adjoint:
            self._tape = Tape(loop)
        else:
            loop.run()

    def after_step(self, step: Step, state: State) -> None:
        if step.number in self._kept:
            self.states[step.number] = state if step == self.plan.steps[-1] else state.copy()

    def pull_back(
        self,
        by_state: Callable[[int], StateCotangent],
        by_maps: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, Cotangents]:
        """The gradient with respect to this rank's part of the first field, and the cosmology.

        `by_state` is asked for each kept state when the pass gets there. `by_maps` is by δ and κ.
        """
        comm = self.team.comm
        lattice = self._tape.final.lattice
        sky = self.sky.pull_back(*by_maps) if self.sky and by_maps else None
        d_pi, d_steps, d_neutrinos = self._through_the_steps(by_state, sky)
        start = cast(BigBang, self.plan.start)
        local, of_start = pull_back_start(start, lattice, d_pi, by_rms(self.plan, d_steps))
        self.team.release()
        found = Cotangents(d_steps, of_start, d_neutrinos)
        if self.sky and sky:
            found = found._replace(cone=self.sky.cone, sky=sky[1].summed(comm))
        return local, found

    def _through_the_steps(
        self,
        by_state: Callable[[int], StateCotangent],
        sky: tuple[np.ndarray, SkyCotangents] | None,
    ) -> tuple[Array, np.ndarray, list[np.ndarray]]:
        """The gradient with respect to the first Π, and `Cotangents.steps` and `.neutrinos`.

        A step is y = Ψ + half·Π; Π′ = p·Π + kick·A(y); Ψ′ = y + half·Π′.
        """
        team = self.team
        lattice = self._tape.final.lattice
        pi_after = self._tape.final.pi
        drift = team.backend.drift
        dot = team.backend.dot
        neutrinos = self.plan.start.neutrinos
        rows = []
        d_neutrinos = []
        d_psi = lattice.zeros()
        d_pi = lattice.zeros()
        stage = ""
        for entry in self._tape.backwards():
            step = entry.step
            of_state = self._add_state(step, by_state, d_psi, d_pi)
            if step.stage != stage:
                stage = step.stage
                team.backend.release()
                return_freed_memory()
            d_before = None
            d_half = 0.0
            if self.sky and sky and step.number in self.sky.cone.spans:
                d_before, d_half = self._add_crossings(
                    self.sky, entry, pi=pi_after, sky=sky, d_psi=d_psi, d_pi=d_pi
                )
            d_half += dot(d_psi, pi_after)
            drift(d_pi, d_psi, step.half, 1.0)
            force = cast(MeshForce, self.plan.forces[step.stage])
            d_sharpening = force.by_sharpening(lattice, entry.midpoint, d_pi, step)
            d_springs = force.by_springs(lattice, entry.midpoint, d_pi, step)
            force.pull_back(lattice, entry.midpoint, d_pi, step, out=d_psi)
            if neutrinos:
                d_neutrinos.append(neutrinos.by_the_kick(lattice, entry.midpoint, d_pi, step))
                neutrinos.kick(lattice, d_pi, d_psi, step)
            pi = entry.spend()
            d_p = dot(d_pi, pi)
            d_kick = (dot(d_pi, pi_after) - step.p * d_p) / step.kick
            pi_after = pi
            d_pi *= step.p
            drift(d_pi, d_psi, step.half, 1.0)
            rows.append((d_half + dot(d_psi, pi), d_p, d_kick, d_sharpening, d_springs, *of_state))
            if d_before is not None:
                d_psi += d_before
        return d_pi, team.comm.sum(rows[::-1]), d_neutrinos[::-1]

    def _add_state(
        self, step: Step, by_state: Callable[[int], StateCotangent], d_psi: Array, d_pi: Array
    ) -> tuple[float, float, float]:
        """Add a kept state's cotangent.

        Returns this rank's part of the gradient with respect to the velocity unit, aH and the
        heating's unit.
        """
        if step.number not in self.states:
            return 0.0, 0.0, 0.0
        state = self.states[step.number]
        given = by_state(step.number)
        backend = self.team.backend
        d_flow = given.hubble_flow if self.team.comm.is_root else 0.0
        if given.displacements is not None:
            d_psi += given.displacements
        if given.velocities is None:
            return 0.0, d_flow, 0.0
        unit = state.growth.velocity_unit
        backend.drift(d_pi, given.velocities, unit, 1.0)
        d_unit = sum(backend.dot(given.velocities[n], state.shown_pi(n)) for n in range(3))
        state.make_room()
        if not state.heating:
            return d_unit, d_flow, 0.0
        found = state.heating.pull_back(state.psi, state.pi, given.velocities)
        backend.drift(d_psi, found.psi, unit, 1.0)
        backend.drift(d_pi, found.pi, unit, 1.0)
        return d_unit, d_flow, unit * found.unit

    def _add_crossings(
        self,
        maps: SmoothMaps,
        entry: Entry,
        pi: Array,
        sky: tuple[np.ndarray, SkyCotangents],
        d_psi: Array,
        d_pi: Array,
    ) -> tuple[Array, float]:
        """Add the cotangent of a step's crossings of the cone.

        `pi` is Π′. Returns what is left to add: ∂loss/∂Ψ and ∂loss/∂half.
        """
        backend = self.team.backend
        step, midpoint, earlier, interval = entry
        before = midpoint - step.half / interval * (midpoint - earlier)
        after = midpoint + step.half * pi
        state = replace(self._tape.final, a=step.a, psi=after, pi=pi)
        d_before, d_after, d_stride = (
            backend.from_host(part.reshape(pi.shape), backend.real)
            for part in maps.pull_back_step(step, before, state, *sky)
        )
        d_psi += d_after
        backend.drift(d_pi, d_stride, 2 * step.half, 1.0)
        return d_before, 2 * backend.dot(d_stride, pi)
