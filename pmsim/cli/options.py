"""Arguments that several commands share."""

from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ..config.schema import Config

parameter_file = click.argument("params", metavar="PARAMS.toml")
settings = click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="TABLE.KEY=VALUE",
    help="Change one parameter, as in time.steps=20. May be repeated.",
)


def of_a_suite(command: Any) -> Any:
    rows = "Only these rows, counted from 0, without the end. With no table, one for each seed."
    seeds = "Give row n the seed SEED + n. With no table, the default is 0."
    columns = "The key that a column of the table stands for. May be repeated."
    for decorate in (
        click.option("--ignore", multiple=True, metavar="TITLE", help="Leave out this column."),
        click.option("--column", "columns", multiple=True, metavar="TITLE=KEY", help=columns),
        click.option("--first-seed", type=click.IntRange(0), metavar="SEED", help=seeds),
        click.option("--rows", metavar="FIRST:END", help=rows),
        click.option(
            "--ranks-per-run", type=click.IntRange(1), default=1, help="For each row; default 1."
        ),
        click.argument("table", required=False),
    ):
        command = decorate(command)
    return command


def load(params: str, changes: tuple[str, ...]) -> "Config":
    from ..config.load import load_config, parse_setting

    return load_config(params, dict(map(parse_setting, changes)))
