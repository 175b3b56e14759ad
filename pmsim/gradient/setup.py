"""Plan a run with a gradient: refuse what has no adjoint, and predict the memory."""

import logging
from functools import cache
from typing import Any

from ..config.schema import Config, require_config
from ..config.tables import Lightcone
from ..diagnostics import Diagnostics
from ..errors import InputError
from ..force.heating import Heating
from ..force.pm import MeshForce
from ..initial.from_field import BigBang
from ..initial.start import Arguments
from ..lightcone.sky import check_shells
from ..lightcone.smooth import SmoothCone
from ..lightcone.sources import all_sources
from ..mesh.sizes import Memory
from ..parallel.team import Team, warn
from ..plan.memory import peak_memory, sizes_of
from ..plan.plan import STARTS, Plan
from ..simulation import plan_in_memory
from .tape import fields_kept

WORK_FIELDS = 5  # the cotangents of Ψ and Π, as the user holds them and as they change; and Π
SKY_FIELDS = 6  # a step's two ends with their temporaries, and the three cotangents of its path
SKY_MAPS = 6  # copies of this rank's pixels
SKY_BYTES = 40 << 20  # for a round of crossings
OF_THE_SKY = [f"lightcone.{key}" for key in Lightcone.model_fields if key != "halos"]

log = logging.getLogger("pmsim")


def plan_with_gradient(
    config: Config, comm: Any, arguments: Arguments, has_outputs: bool
) -> tuple[Plan, Team, SmoothCone | None]:
    require_config(config)
    if STARTS[config.initial.method] is not BigBang:
        raise InputError(
            f'gradients do not cover initial.method = "{config.initial.method}". Remove it, to '
            "start at a = 0."
        )
    trial = arguments._replace(is_trial=True)
    also_read = OF_THE_SKY if has_outputs else ()
    plan, team = plan_in_memory(with_a_mesh_preset(config), comm, trial, also_read)
    _require_mesh_forces(plan)
    if not config.names_a_preset and team.comm.is_root:
        _say_once_that_pm_is_taken()
    if has_outputs and not plan.outputs:
        raise InputError("output.redshifts is empty. Name at least one.")
    if has_outputs and config.lightcone.z_max and config.lightcone.maps:
        return plan, team, _cone(plan, team)
    return plan, team, None


def with_a_mesh_preset(config: Config) -> Config:
    """The parameters with "pm" if they name no preset, as the pair force has no gradient."""
    return config if config.names_a_preset else config.replace({"preset": "pm"})


@cache
def _say_once_that_pm_is_taken() -> None:
    log.warning(
        'no preset is named, so gradients take preset = "pm", where Simulation would take "nbody". '
        "Name the preset to get the same run from both"
    )


def _require_mesh_forces(plan: Plan) -> None:
    for stage, force in plan.forces.items():
        if not isinstance(force, MeshForce):
            raise InputError(
                f'gradients do not cover force.{stage}.method = "{force.name}". Use the mesh '
                'alone, as preset = "pm" does.'
            )
    early = plan.config.force.early
    if early.until and early.steps == "auto":
        raise InputError(
            "gradients do not cover force.early.until, which moves the steps with the amplitude. "
            "Set force.early.steps to a number."
        )


def _cone(plan: Plan, team: Team) -> SmoothCone:
    if plan.config.lightcone.cuts:
        keys = " and ".join(f"lightcone.{key}" for key in plan.config.lightcone.cuts)
        raise InputError(f"gradients cover only the whole cone. Remove {keys}, and cut the maps.")
    diagnostics = Diagnostics()
    with team.comm.together():
        sources = all_sources(plan.config.lightcone, plan.cosmology.background, diagnostics)
        cone = SmoothCone(plan, sources)
        cone.check(diagnostics)
        cone.check_maps(diagnostics)
        check_shells(cone, cone.sources, diagnostics)
    for warning in plan.config.judged(diagnostics):
        warn(team.comm, warning)
    return cone


def gradient_memory(
    plan: Plan,
    ranks: int,
    threads: int = 1,
    is_whole: bool = True,
    states: int = 1,
    cone: SmoothCone | None = None,
) -> Memory:
    """The peak on one rank. Each kept state but the last takes four fields with its cotangent."""
    sizes = sizes_of(plan.config, ranks, threads)
    fields = WORK_FIELDS + 4 * (states - 1)
    if cone:
        fields += SKY_FIELDS
    needs = []
    for stage, force in plan.forces.items():
        last = max(step.number for step in plan.steps if step.stage == stage)
        tape = fields_kept(len(plan.steps), last)
        sheet = 2 if getattr(force, "resample", 1) > 1 else 0
        slope = int(force.follows_amplitude)
        needs.append(
            force.memory(sizes) + sizes.on_device(3 * sizes.field * (tape + sheet + slope))
        )
    if plan.steps and plan.heated_mesh(plan.steps[-1]):
        heating = Heating.memory(sizes, plan.config.force.late.mesh or 0, has_adjoint=True)
        needs.append(heating + sizes.on_device(3 * sizes.field * fields_kept(len(plan.steps))))
    memory = peak_memory(plan.config, sizes, needs) + sizes.on_device(3 * sizes.field * fields)
    if cone:
        maps = cone.shells + 1 + len(cone.sources)
        memory += Memory(SKY_MAPS * 8 * maps * cone.pixels / ranks + SKY_BYTES)
    if is_whole:
        memory += Memory(sizes.side**3 * sizes.real)
    return memory
