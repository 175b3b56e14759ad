"""Arguments that several commands share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ..config.schema import Config
    from ..parallel.communicator import Communicator

parameter_file = click.argument("params", metavar="PARAMS.toml")
settings = click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="TABLE.KEY=VALUE",
    help="Change one parameter, as in time.steps=20. May be repeated.",
)


def of_a_table(command: Any) -> Any:
    """Add the argument TABLE, and the options that say how to read it."""
    rows = "Only these rows, counted from 0, without the end. With no table, one for each seed."
    seeds = "Give row n the seed SEED + n. With no table, the default is 0."
    columns = "The key that a column of the table stands for. May be repeated."
    for decorate in (
        click.option("--ignore", multiple=True, metavar="TITLE", help="Leave out this column."),
        click.option("--column", "columns", multiple=True, metavar="TITLE=KEY", help=columns),
        click.option("--first-seed", type=click.IntRange(0), metavar="SEED", help=seeds),
        click.option("--rows", metavar="FIRST:END", help=rows),
        click.argument("table", required=False),
    ):
        command = decorate(command)
    return command


def of_a_suite(command: Any) -> Any:
    """Add those of a table, and the options that say how to run its rows."""
    ranks = click.option(
        "--ranks-per-run", type=click.IntRange(1), default=1, help="For each row; default 1."
    )
    each = click.option(
        "--each",
        metavar="FILE.py:FUNCTION",
        help="Call function(state, row) at every output, and gather the dict that it returns.",
    )
    same = click.option(
        "--same-function", is_flag=True, help="Resume although that function has been edited."
    )
    return of_a_table(ranks(each(same(command))))


def load(params: str, changes: tuple[str, ...]) -> "Config":
    """Read the parameter file, with the `changes` of --set."""
    from ..config.load import load_config, parse_setting

    return load_config(params, dict(map(parse_setting, changes)))


def load_on_ranks(
    params: str, changes: tuple[str, ...], once_started: Callable[[], None] = lambda: None
) -> tuple["Config", "Communicator"]:
    """Start MPI, and read the parameters on rank 0. Also returns the ranks."""
    from ..parallel.communicator import Communicator
    from ..parallel.launch import unname_shared_memory, world

    comm = Communicator(world())
    once_started()
    config = comm.on_root(lambda: load(params, changes))
    unname_shared_memory()
    return config, comm
