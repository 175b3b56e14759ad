"""`pmsim init` and `pmsim check`. Neither starts MPI."""

from typing import TYPE_CHECKING, Any

import click

from . import options
from .console import log, say

if TYPE_CHECKING:
    from ..config.schema import Config
    from ..job.outputs import Outputs
    from ..mesh.sizes import Memory
    from ..plan.plan import Plan
    from ..suites.rows import Options


@click.command()
@click.option("--all", "has_all_keys", is_flag=True, help="Print every key, with its default.")
def init(has_all_keys: bool) -> None:
    """Print a short parameter file to begin with."""
    from ..config.load import template

    say(template(has_all_keys).rstrip())


@click.command()
@options.parameter_file
@options.settings
@click.option("--ranks", type=click.IntRange(1), help="Size the job for this many ranks.")
@options.of_a_suite
def check(
    params: str, changes: tuple[str, ...], ranks: int | None, table: str | None, **chosen: Any
) -> None:
    """Validate a run or a suite, and show what it will take.

    This reads every input, and prints the forces, the schedule, the memory and the disk space.
    With a TABLE or --rows, it checks every row of a suite.
    """
    from ..suites.rows import Options

    config = options.load(params, changes)
    _check_machine(config)
    if table is None and Options(**chosen) == Options():
        _check_run(config, ranks)
    else:
        _check_suite(config, table, ranks, Options(**chosen))


def _check_machine(config: "Config") -> None:
    """Refuse what this installation or the output directory cannot do. A GPU may be elsewhere."""
    from ..files.paths import expanded
    from ..job.directory import require_writable
    from ..parallel.team import require_libraries

    require_writable(expanded(config.output.directory, "output.directory"))
    require_libraries(config.compute.device, config.compute.fft, config.compute.fft_library)


def _check_lists(memory: "Memory", is_sized: bool) -> list[str]:
    """Check the 32-bit limit of a rank's lists. Without a given number of ranks, only warn."""
    from ..errors import InputError
    from ..plan.memory import check_lists

    try:
        return check_lists(memory)
    except InputError as error:
        if is_sized:
            raise
        return [str(error).removesuffix(".")]


def _check_suite(
    config: "Config", table: str | None, given_ranks: int | None, chosen: "Options"
) -> None:
    from ..parallel.communicator import Communicator
    from ..suites.callback import function_for
    from ..suites.checks import check_suite
    from ..suites.rows import Suite, count_groups

    function_for(chosen.each)
    ranks_per_run = chosen.ranks_per_run
    ranks = given_ranks or ranks_per_run
    groups = count_groups(ranks, ranks_per_run)
    suite = Suite.of(config, table, chosen)
    needs = check_suite(suite, Communicator(), ranks_per_run)
    for warning in needs.warnings + _check_lists(needs.memory, is_sized=True):
        log.warning(warning)
    for line in (
        f"{len(suite.rows):,} rows, by {groups} group(s) of {ranks_per_run} rank(s)",
        f"columns: {', '.join(suite.table.columns)}",
        *suite.notes,
        *_sizes(needs.memory, ranks),
        f"disk: {_size(needs.disk)} in all, and up to {_size(needs.checkpoints)} of checkpoints in "
        "each row that writes any",
    ):
        say(line)


def _check_run(config: "Config", given_ranks: int | None) -> None:
    from ..initial.start import Arguments
    from ..job.job import review
    from ..parallel.communicator import Communicator
    from ..plan.expectations import expectations
    from ..plan.plan import make_plan
    from ..plan.ranks import check_ranks, check_sweeps

    ranks = given_ranks or 1
    check_ranks(config, ranks)
    plan = make_plan(config, Communicator())
    check_sweeps(plan, ranks)
    outputs, warnings = review(plan, Arguments())
    memory = outputs.memory(ranks)
    for warning in warnings + _check_lists(memory, is_sized=given_ranks is not None):
        log.warning(warning)
    say(f"{config.box.particles}^3 particles in {config.box.size:g} Mpc/h, on {ranks} rank(s)")
    for line in (
        *plan.notes,
        *outputs.diagnostics.notes,
        "",
        *expectations(plan, ranks),
        "",
        *_schedule(plan),
        "",
        *_sizes(memory, ranks),
        *_disk(outputs),
    ):
        say(line)


def _schedule(plan: "Plan") -> list[str]:
    outputs = {steps: f"output {n}" for n, steps in enumerate(plan.outputs)}
    start = plan.cosmology.background.growth(plan.start.a)
    rows = [(0, start.redshift, start.D, "start")]
    rows += [(step.number, step.redshift, step.D_end, step.stage) for step in plan.steps]
    return [f"{'step':>5}{'z':>11}{'D':>10}  force"] + [
        f"{n:>5}{z:>11.4f}{growth:>10.5f}  {stage:<7}{outputs.get(n, '')}".rstrip()
        for n, z, growth, stage in rows
    ]


def _sizes(memory: "Memory", ranks: int) -> list[str]:
    from ..parallel.resources import address_space_left, available_memory

    lines = [f"memory per rank: {_size(memory.host)} ({_size(memory.host * ranks)} in all)"]
    if memory.device:
        lines.append(f"device memory per rank: {_size(memory.device)}")
    here = available_memory()
    if memory.host * ranks > here:
        lines.append(f"that is more than the {_size(here)} available on this machine alone")
    left = address_space_left()
    if memory.host > left:
        lines.append(f"that is more than the {_size(left)} that ulimit -v leaves to a process")
    return lines


def _disk(outputs: "Outputs") -> list[str]:
    items = outputs.disk()
    total = sum(count * size for _, count, size in items)
    return [f"disk: {_size(total)} in all"] + [
        f"  {name:<26}{count:>4} x {_size(size)}" for name, count, size in items
    ]


def _size(size: float) -> str:
    if size < 2**20:
        return f"{size / 2**10:.0f} KiB"
    return f"{size / 2**30:,.2f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"
