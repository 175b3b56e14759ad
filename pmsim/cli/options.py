"""Arguments that several commands share."""

from typing import TYPE_CHECKING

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


def load(params: str, changes: tuple[str, ...]) -> "Config":
    from ..config.load import load_config, parse_setting

    return load_config(params, dict(map(parse_setting, changes)))
