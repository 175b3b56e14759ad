"""`vjp`: a run, and the adjoint pass through its steps to the initial field."""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from ..arguments import number
from ..backend import Array
from ..config.schema import Config, require_config
from ..errors import InputError
from ..force.pm import MeshForce
from ..initial import linear
from ..initial.from_field import BigBang
from ..initial.start import Arguments
from ..parallel.fourier import fourier
from ..parallel.lattice import Lattice
from ..parallel.mesh import Mesh
from ..parallel.sizes import Memory
from ..particles.state import GATHER_LIMIT, State, from_sites
from ..plan.memory import check_memory, peak_memory, sizes_of
from ..plan.plan import STARTS, Plan
from ..simulation import plan_in_memory
from .cosmology import Cotangents, cosmology_gradient
from .tape import Tape, fields_kept

WORK_FIELDS = 9  # the cotangents of Ψ and Π, as given and as they change, Π twice, and the sheet's


class Gradient:
    """Of a loss, by what the run started from.

    `noise` or `density` is whole on every rank, unless it passes 1 GiB and no array was given.
    `local` is this rank's lattice planes of it.
    """

    def __init__(self, kind: str, local: np.ndarray, whole: Any, chain: Callable[[], Any]) -> None:
        self.local, self._chain = local, chain
        self.noise, self.density = (
            whole if kind == name else None for name in ("noise", "density")
        )

    @cached_property
    def cosmology(self) -> dict[str, float]:
        """By each parameter. It is worked out on first use, by any rank alone."""
        return self._chain()

    def __repr__(self) -> str:
        return (
            f"<Gradient by the {'noise' if self.density is None else 'density'} and the cosmology>"
        )


def vjp(
    config: Config,
    *,
    noise: np.ndarray | None = None,
    density: np.ndarray | None = None,
    spectrum: Any = None,
    comm: Any = None,
) -> tuple[State, Callable[..., Gradient]]:
    """Run as `Simulation` does. Returns the final state, and its pullback.

    pullback(displacements=, velocities=) takes the gradient of a loss by this rank's
    `local_displacements()` and `local_velocities()`, and may be called again and again.
    """
    require_config(config)
    if STARTS[config.initial.method] is not BigBang or config.cosmology.f_nl:
        method = f'initial.method = "{config.initial.method}"'
        raise InputError(
            f"gradients do not cover {'cosmology.f_nl' if config.cosmology.f_nl else method}. "
            "Remove it, to start a Gaussian field at a = 0."
        )
    plan, team = plan_in_memory(config, comm, Arguments(density, noise, spectrum, is_trial=True))
    start, forces = cast(BigBang, plan.start), _mesh_forces(plan)
    is_whole = (
        noise is not None or density is not None or 8 * config.box.particles**3 <= GATHER_LIMIT
    )
    check_memory(team, gradient_memory(plan, team.comm.size, team.backend.threads, is_whole))
    tape = Tape(plan, team)

    def pullback(
        displacements: Any = None, velocities: Any = None, hubble_flow: float = 0.0
    ) -> Gradient:
        """`hubble_flow` is the gradient by the final aH, from `grid_vjp` in redshift space."""
        lattice, final = tape.final.lattice, tape.final
        with team.comm.together():
            hubble_flow, unit = number("hubble_flow", hubble_flow), final.growth.velocity_unit
            d_psi = _cotangent(final, "displacements", displacements, 1.0)
            d_pi = _cotangent(final, "velocities", velocities, unit)
        d_unit = float(team.comm.sum(team.backend.dot(d_pi, final.pi))) / unit
        d_steps = _adjoint_of_steps(forces, tape, d_psi, d_pi)
        del d_psi
        local, d_amplitudes = _adjoint_of_start(start, lattice, d_pi)
        team.release()
        whole = team.comm.concatenate(local) if is_whole else None
        if (
            whole is not None
            and config.initial.field_order == "fortran"
            and (start.noise or start.density)
        ):
            whole = np.transpose(whole)
        cotangents = Cotangents(d_steps, d_unit, hubble_flow, d_amplitudes)
        chain = partial(cosmology_gradient, plan, cotangents)
        return Gradient("density" if start.density else "noise", local, whole, chain)

    return tape.final, pullback


def gradient_memory(plan: Plan, ranks: int, threads: int = 1, is_whole: bool = True) -> Memory:
    """The peak on one rank."""
    sizes = sizes_of(plan.config, ranks, threads)
    memory = peak_memory(plan.config, sizes, [f.memory(sizes) for f in plan.forces.values()])
    memory += sizes.on_device(3 * sizes.field * (fields_kept(len(plan.steps)) + WORK_FIELDS))
    return memory + Memory(sizes.side**3 * sizes.real * is_whole)


def _cotangent(state: State, name: str, given: Any, factor: float) -> Array:
    """What is masked, or not given, has no part in the loss."""
    if given is None:
        return state.lattice.zeros()
    return from_sites(state.team, state.local_array(name, given, "1").take(masked_as=0) * factor)


def _mesh_forces(plan: Plan) -> dict[str, MeshForce]:
    for stage, force in plan.forces.items():
        if not isinstance(force, MeshForce):
            raise InputError(
                f'gradients do not cover force.{stage}.method = "{force.name}". Use "pm", as the '
                'defaults and preset = "fast" do.'
            )
    if (early := plan.config.force.early).until and early.steps == "auto":
        raise InputError(
            "gradients do not cover force.early.until, which moves the steps with the amplitude. "
            "Set force.early.steps to a number."
        )
    return cast(dict[str, MeshForce], plan.forces)


def _adjoint_of_steps(
    forces: dict[str, MeshForce], tape: Tape, d_psi: Array, d_pi: Array
) -> np.ndarray:
    """Take the cotangents of Ψ and Π from the end to the start, in place.

    A step is y = Ψ + half·Π; Π′ = p·Π + kick·A(y); Ψ′ = y + half·Π′. Returns the gradient by each
    step's half, p and kick.
    """
    team, lattice, pi_after = tape.final.team, tape.final.lattice, tape.final.pi
    drift, dot, cotangents = team.backend.drift, team.backend.dot, []
    along_path = dot(d_psi, pi_after)
    for step, midpoint, pi in tape.backwards():
        drift(d_pi, d_psi, step.half, 1.0)
        d_p = dot(d_pi, pi)
        d_kick = (dot(d_pi, pi_after) - step.p * d_p) / step.kick
        forces[step.stage].solver(lattice).pull_back(midpoint, d_pi, step.kick, d_psi)
        d_pi *= step.p
        drift(d_pi, d_psi, step.half, 1.0)
        cotangents.append((along_path + (along_path := dot(d_psi, pi)), d_p, d_kick))
        pi_after = pi
    return team.comm.sum(cotangents[::-1])


def _adjoint_of_start(
    start: BigBang, lattice: Lattice, d_pi: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient by this rank's planes of the noise or density, and by ln(amplitudes)."""
    team, d_delta = lattice.team, linear.pull_back_zeldovich(lattice, d_pi)
    d_amplitudes = np.zeros(3 * (lattice.side // 2) ** 2 + 1)
    if not start.density:
        d_amplitudes = _by_radius(
            lattice, d_delta, start.linear_density(lattice), len(d_amplitudes)
        )
        linear.scale_radially(lattice, d_delta, start.amplitudes(start.linear.spectrum))
        if start.config.initial.fixed:
            linear.pull_back_fixed(lattice, start.white_modes(lattice), d_delta)
    mesh = Mesh(team, lattice.side)
    fourier(team, lattice.side).inverse(d_delta, mesh)
    return team.backend.to_host(mesh.cells) * lattice.side ** (
        -3.0 if start.density else -1.5
    ), d_amplitudes


def _by_radius(lattice: Lattice, first: Array, second: Array, count: int) -> np.ndarray:
    """Σ Re(first*·second) over all modes of each |n|², stored or not."""
    sums, lock, to_host = np.zeros(count), threading.Lock(), lattice.team.backend.to_host

    def add(planes: slice, nx: Array, ny: Array, nz: Array) -> None:
        products = to_host((first[planes].conj() * second[planes]).real) * np.where(
            to_host(nz), 2, 1
        )
        found = np.bincount(to_host(nx**2 + ny**2 + nz**2).ravel(), products.ravel(), count)
        with lock:
            sums[:] += found

    linear.for_modes(lattice, add)
    return lattice.team.comm.sum(sums)
