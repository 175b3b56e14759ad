"""`pmsim init` and `pmsim check`. Neither starts MPI."""

from typing import TYPE_CHECKING

import click

from . import options
from .console import log, say

if TYPE_CHECKING:
    from ..plan import Plan


@click.command()
def init() -> None:
    """Print an annotated parameter file."""
    from ..config.load import template

    say(template().rstrip())


@click.command()
@options.parameter_file
@options.settings
@click.option(
    "--ranks", type=click.IntRange(1), default=1, help="Size the run for this many ranks."
)
def check(params: str, changes: tuple[str, ...], ranks: int) -> None:
    """Validate the parameters and input files, and show the schedule, memory and disk space."""
    from ..parallel.communicator import Communicator
    from ..plan.plan import check_ranks, make_plan

    config = options.load(params, changes)
    check_ranks(config, ranks)
    plan = make_plan(config, Communicator())
    for warning in plan.findings.warnings:
        log.warning(warning)
    say(f"{config.box.particles}^3 particles in {config.box.size:g} Mpc/h, on {ranks} rank(s)")
    for line in (*plan.findings.notes, "", *_schedule(plan), "", *_sizes(plan, ranks)):
        say(line)


def _schedule(plan: "Plan") -> list[str]:
    outputs = {steps: f"output {n}" for n, steps in enumerate(plan.outputs)}
    start = plan.background.growth(plan.start)
    rows = [(0, start.redshift, start.D, "start")]
    rows += [(step.number, step.redshift, step.D_end, step.stage) for step in plan.steps]
    return [f"{'step':>5}{'z':>11}{'D':>10}  force"] + [
        f"{n:>5}{z:>11.4f}{growth:>10.5f}  {stage:<7}{outputs.get(n, '')}".rstrip()
        for n, z, growth, stage in rows
    ]


def _sizes(plan: "Plan", ranks: int) -> list[str]:
    from ..plan.memory import available_memory, predict_memory

    config, output = plan.config, plan.config.output
    memory, count = predict_memory(config, plan.stages, ranks), config.box.particles**3
    lines = [f"memory per rank: {_size(memory.host)} ({_size(memory.host * ranks)} in all)"]
    if memory.device:
        lines.append(f"device memory per rank: {_size(memory.device)}")
    if memory.host * ranks > (here := available_memory()):
        lines.append(f"that is more than the {_size(here)} available on this machine alone")

    real = {"single": 4, "double": 8}
    numbers = {"gadget": 6, "swift": 7, "none": 0}[output.snapshot]
    ids = (4 if count < 2**32 else 8) * bool(numbers)
    snapshot = count * (numbers * real[output.precision or config.compute.precision] + ids)
    checkpoint, kept = count * 6 * real[config.compute.precision], config.checkpoint.keep + 1
    lines.append(
        f"disk: {len(plan.outputs)} snapshot(s) of {_size(snapshot)}, and up to {kept} checkpoints "
        f"of {_size(checkpoint)}: {_size(len(plan.outputs) * snapshot + kept * checkpoint)} in all"
    )
    return lines


def _size(size: int) -> str:
    return f"{size / 2**30:,.2f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"
