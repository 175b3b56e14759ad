"""`pmsim accuracy`."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from . import options
from .console import log, say, work_bar

if TYPE_CHECKING:
    from ..config.schema import Config
    from ..convergence.report import Report


@click.command()
@options.parameter_file
@options.settings
@options.of_a_table
@click.option(
    "--particles",
    type=int,
    help="Particles on each side of the small box. More give a firmer answer.",
)
@click.option(
    "-o",
    "--output",
    default="accuracy",
    show_default=True,
    metavar="NAME",
    help="Write NAME.json and NAME.png.",
)
def accuracy(
    params: str,
    changes: tuple[str, ...],
    table: str | None,
    particles: int | None,
    output: str,
    **chosen: Any,
) -> None:
    """Test how far a run can be trusted.

    This runs a small box with the same spacing, steps and forces, and again with 8 times the
    particles. With a TABLE, it tries the rows at the ends of a suite's range.
    """
    config, comm = options.load_on_ranks(params, changes)
    from ..convergence.accuracy import judge, judge_suite
    from ..parallel.team import Team
    from ..suites.rows import Options

    stem = comm.on_root(lambda: _place_for(output, config))
    team = Team.start(None, **config.compute.model_dump())
    if table is None and Options(**chosen) == Options():
        comm.on_root(lambda: stem and _files(stem, ""))
        report = judge(config, team, particles, progress=work_bar)
        comm.on_root(lambda: _deliver(report, stem, ""))
        return
    reports = judge_suite(
        config, table, options=Options(**chosen), team=team, particles=particles, progress=work_bar
    )
    for row, report in reports:
        say(f"\nrow {row}:")
        comm.on_root(partial(_deliver, report, stem, f"_{row:04d}"))


def _place_for(output: str, config: "Config") -> Path | None:
    """The files' path without an ending, or None if that would be in a run's directory."""
    from ..files.paths import expanded
    from ..job.directory import RECORD

    stem = expanded(output.removesuffix(".json").removesuffix(".png"), "--output")
    folder = stem.absolute().parent.resolve()
    run_directory = expanded(config.output.directory, "output.directory").resolve()
    if folder.is_relative_to(run_directory) or (folder / RECORD).exists():
        log.warning(
            f"no files are written, as {folder} belongs to a run. Name another place with --output"
        )
        return None
    if not (folder.is_dir() and os.access(folder, os.W_OK)) or stem.name in ("", ".."):
        raise InputError(f"cannot write {output}.json. Give --output a name in a writable folder.")
    return stem


def _files(stem: Path, suffix: str) -> list[Path]:
    """The paths of the figures and of the picture, unless files of the user's are in the way."""
    from .targets import require_free

    kinds = {Path(f"{stem}{suffix}.json"): "report", Path(f"{stem}{suffix}.png"): "picture"}
    for path, kind in kinds.items():
        require_free(path, kind)
    return list(kinds)


def _deliver(report: "Report", stem: Path | None, suffix: str) -> None:
    """Print the table, and write the figures and the picture."""
    from ..convergence.picture import plot_report
    from .targets import write_whole

    say(str(report))
    if stem:
        figures, picture = _files(stem, suffix)
        write_whole(figures, lambda temporary: temporary.write_text(report.to_json()))
        write_whole(picture, lambda temporary: plot_report(temporary, report))
        say(f"\nwrote {figures} and {picture}")
