"""`vjp`: a run, and the way back through its steps to the initial field."""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arguments import number
from ..backend import Array
from ..config.schema import Config, require_config
from ..config.tables import SHORT_RANGE_METHODS
from ..errors import InputError
from ..force.pm import ParticleMesh
from ..initial import linear
from ..parallel.fourier import fourier
from ..parallel.lattice import Lattice
from ..parallel.mesh import Mesh
from ..parallel.sizes import Memory
from ..plan import Plan
from ..plan.forces import make_force
from ..plan.memory import check_memory, predict_memory, sizes_of
from ..plan.start import amplitudes_of, linear_density, white_modes
from ..simulation import Simulation
from ..state import GATHER_LIMIT, State
from .cosmology import Slopes, cosmology_gradient
from .tape import Tape, fields_kept

WORK_FIELDS = 9  # the slopes by Ψ and Π as given and as they go, Π twice, and the sheet's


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


class _Trial(Simulation):
    """An optimiser's noise is not white on its way, and need not be told so on every call."""

    _expects_white_noise = False


def vjp(
    config: Config,
    *,
    noise: np.ndarray | None = None,
    density: np.ndarray | None = None,
    spectrum: Any = None,
    comm: Any = None,
) -> tuple[State, Callable[..., Gradient]]:
    """Run as `Simulation` does. Returns the final state, and its pullback.

    pullback(displacements=, velocities=) takes the slopes of a loss by this rank's
    `local_displacements()` and `local_velocities()`, and may be called again and again.
    """
    require_config(config)
    if config.initial.method != "big-bang" or config.cosmology.f_nl:
        key = (
            "cosmology.f_nl"
            if config.cosmology.f_nl
            else f'initial.method = "{config.initial.method}"'
        )
        raise InputError(
            f"gradients do not cover {key}. Remove it, to start a Gaussian field at a = 0."
        )
    simulation = _Trial(config, comm=comm, noise=noise, density=density, spectrum=spectrum)
    _require_mesh_forces(simulation.plan)
    is_whole = (
        noise is not None or density is not None or 8 * config.box.particles**3 <= GATHER_LIMIT
    )
    team = simulation.team
    check_memory(
        team, gradient_memory(simulation.plan, team.comm.size, team.backend.threads, is_whole)
    )
    tape = Tape(simulation)

    def pullback(
        displacements: Any = None, velocities: Any = None, hubble_flow: float = 0.0
    ) -> Gradient:
        """`hubble_flow` is the slope by aH at the end, which `grid_vjp` gives in redshift space."""
        plan, lattice, final = simulation.plan, simulation.lattice, tape.final
        with team.comm.together():
            hubble_flow, unit = number("hubble_flow", hubble_flow), final.growth.velocity_unit
            by_psi = final.field_from("displacements", displacements)
            by_pi = final.field_from("velocities", velocities, 1 / unit)
        by_unit = float(team.comm.sum(team.backend.dot(by_pi, final.pi))) / unit
        by_steps = _back_through_steps(plan, tape, by_psi, by_pi)
        del by_psi
        local, by_amplitudes = _back_through_start(plan, lattice, by_pi)
        team.release()
        whole = team.comm.concatenate(local) if is_whole else None
        if (
            whole is not None
            and config.initial.field_order == "fortran"
            and (plan.noise or plan.density)
        ):
            whole = np.transpose(whole)
        slopes = Slopes(by_steps, by_unit, hubble_flow, by_amplitudes)
        chain = partial(cosmology_gradient, plan, slopes, spectrum)
        return Gradient("density" if plan.density else "noise", local, whole, chain)

    return tape.final, pullback


def gradient_memory(plan: Plan, ranks: int, threads: int = 1, is_whole: bool = True) -> Memory:
    """The peak on one rank."""
    config = plan.config.replace({"output.redshifts": [], "lightcone.z_max": None})
    sizes, fields = sizes_of(config, ranks, threads), fields_kept(len(plan.steps)) + WORK_FIELDS
    memory = predict_memory(config, plan.stages, ranks, threads) + sizes.on_device(
        3 * sizes.field * fields
    )
    return memory + Memory(sizes.side**3 * sizes.real * is_whole)


def _require_mesh_forces(plan: Plan) -> None:
    for name in plan.stages:
        if (method := getattr(plan.config.force, name).method) in SHORT_RANGE_METHODS:
            raise InputError(
                f'gradients do not cover force.{name}.method = "{method}". Use "pm", as the '
                'defaults and preset = "fast" do.'
            )


def _back_through_steps(plan: Plan, tape: Tape, by_psi: Array, by_pi: Array) -> np.ndarray:
    """Take the slopes by Ψ and Π from the end to the start, in place.

    A step is y = Ψ + half·Π; Π′ = p·Π + kick·A(y); Ψ′ = y + half·Π′. Returns the slopes by each
    step's half, p and kick.
    """
    team, lattice, pi_after = tape.final.team, tape.final.lattice, tape.final.pi
    drift, dot, slopes = team.backend.drift, team.backend.dot, []
    along_path = dot(by_psi, pi_after)
    for step, midpoint, pi in tape.backwards():
        force = make_force(lattice, getattr(plan.config.force, step.stage))
        assert isinstance(force, ParticleMesh)
        drift(by_pi, by_psi, step.half, 1.0)
        by_p = dot(by_pi, pi)
        by_kick = (dot(by_pi, pi_after) - step.p * by_p) / step.kick
        force.pull_back(midpoint, by_pi, step.kick, by_psi)
        by_pi *= step.p
        drift(by_pi, by_psi, step.half, 1.0)
        slopes.append((along_path + (along_path := dot(by_psi, pi)), by_p, by_kick))
        pi_after = pi
    return team.comm.sum(slopes[::-1])


def _back_through_start(
    plan: Plan, lattice: Lattice, by_pi: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes by this rank's planes of the noise or density, and by the modes' ln amplitudes."""
    team, slope = lattice.team, linear.pull_back_zeldovich(lattice, by_pi)
    by_amplitudes = np.zeros(3 * (lattice.side // 2) ** 2 + 1)
    if not plan.density:
        by_amplitudes = _by_radius(
            lattice, slope, linear_density(plan, lattice), len(by_amplitudes)
        )
        linear.scale_radially(lattice, slope, amplitudes_of(plan, plan.linear.spectrum))
        if plan.config.initial.fixed:
            linear.pull_back_fixed(lattice, white_modes(plan, lattice), slope)
    mesh = Mesh(team, lattice.side)
    fourier(team, lattice.side).inverse(slope, mesh)
    return team.backend.to_host(mesh.cells) * lattice.side ** (
        -3.0 if plan.density else -1.5
    ), by_amplitudes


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
