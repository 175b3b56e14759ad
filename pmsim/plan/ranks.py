"""From a configuration to a plan on the ranks that were launched."""

import socket

from ..config.dotted_keys import flatten
from ..config.schema import Config
from ..errors import InputError
from ..initial.start import Arguments
from ..parallel.communicator import Communicator
from ..parallel.team import Team
from .memory import check_memory, peak_memory, sizes_of
from .plan import Plan, make_plan


def plan_on(team: Team, config: Config, arguments: Arguments) -> Plan:
    """Plan a run, and refuse it if its start or its steps do not fit these ranks."""
    config = config.completed()
    _require_same_parameters(team.comm, config)
    check_ranks(config, team.comm.size)
    sizes = sizes_of(config, team.comm.size, team.backend.threads)
    check_memory(team, peak_memory(config, sizes))  # before any large input is read
    plan = make_plan(config, team.comm, arguments)
    check_sweeps(plan, team.comm.size)
    check_memory(team, peak_memory(config, sizes, [f.memory(sizes) for f in plan.forces.values()]))
    return plan


def check_ranks(config: Config, ranks: int) -> None:
    planes = config.box.particles
    if ranks > planes:
        raise InputError(
            f"{ranks} ranks are more than the {planes} planes of the lattice. Use at most {planes} "
            "ranks, with more threads each, or raise box.particles."
        )


def check_sweeps(plan: Plan, ranks: int) -> None:
    for stage in plan.forces:
        settings = getattr(plan.config.force, stage)
        if settings.poisson == "sweep" and settings.mesh < ranks:
            raise InputError(
                f'force.{stage}.poisson = "sweep" needs a plane of the mesh on each of the {ranks} '
                'ranks. Raise mesh, or set poisson = "fft".'
            )


def _require_same_parameters(comm: Communicator, config: Config) -> None:
    """A script reads its parameters on every rank, perhaps from copies that differ."""
    mine = flatten(config.model_dump(exclude={"compute", "checkpoint"}))
    del mine["output.directory"]  # rank 0's counts
    first = comm.on_root(lambda: mine)
    with comm.together():
        for key in [key for key in mine if mine[key] != first[key]][:1]:
            raise InputError(
                f"rank {comm.rank} on the host {socket.gethostname()} has {key} = {mine[key]}, "
                f"where rank 0 has {first[key]}. Give all the same parameters, or each run its own "
                "comm."
            )
