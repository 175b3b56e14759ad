"""Reads parameter files."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from ..arguments import instance
from ..errors import InputError
from ..files.cells import NoNumber, is_number, numbers
from ..files.paths import expanded, literal
from ..files.text import UNREADABLE, read_text
from .dotted_keys import assign, flatten, nested
from .migrate import migrated_file
from .schema import MARKS, Config, Origin

LIMIT_MIB = 1
_OF_THE_START = ("initial.spectrum", "initial.noise", "initial.density", "initial.snapshot")
_FILE_KEYS = (*_OF_THE_START, "lightcone.footprint")
INPUT_FILES = (*_FILE_KEYS, "lightcone.sources")
TEXT_KEYS = {"output.directory", *_FILE_KEYS}
LIST_KEYS = (
    *("time.redshifts", "output.redshifts", "initial.spectrum_columns"),
    *(f"lightcone.{key}" for key in ("observer", "redshift_edges", "sources", "ra", "dec")),
)
_MEANT_ON_PURPOSE = re.compile(r"\\u[0-9a-fA-F]{4}|\t|(\\.)")  # but for the group
# The parser's time grows as the square of the number of a key's parts.
_ENDLESS_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){99}"""
)


def load_config(path: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Config:
    """Read a parameter file.

    The paths of input files are taken relative to the parameter file.

    Parameters
    ----------
    path : str or path
        The TOML file.
    changes : dict, optional
        Values that replace those of the file, by dotted key, such as `{"time.steps": 20}`.

    Returns
    -------
    Config
        The checked parameters.

    Examples
    --------
    >>> with open("run.toml", "w") as file:
    ...     print("box = {size = 250, particles = 64}", file=file)
    >>> pmsim.load_config("run.toml", {"initial.seed": 7}).initial.seed
    7
    """
    changes = {} if changes is None else changes
    instance("changes", changes, Mapping, 'a dict, such as {"time.steps": 20}')
    path = expanded(path, "the parameter file")
    whole = read_text(path, "the parameter file", LIMIT_MIB)
    text = _without_marked(whole, Origin.IMPLIED)
    tables = _parse(text, path)
    _require_readable(text, path)
    stored = flatten(tables)
    marked = {k: v for k, v in flatten(_parse(whole, path)).items() if k not in stored}
    migration = migrated_file(stored, marked, changed=changes)
    if migration.given is not stored:
        tables = nested(migration.given)
    for key, value in changes.items():
        assign(tables, key, value)
    config = Config(**tables)
    config = config.replace(inputs_within(path.absolute().parent, config, INPUT_FILES))
    if not (marked or migration.warning):
        return config
    unchanged = migration.given.keys() - flatten(changes) if marked else set()
    used = flatten(_parse(_without_marked(text, Origin.UNUSED), path))
    return (
        config.completed()
        .marked(unchanged, Origin.STORED)
        .marked(unchanged & (stored.keys() - used.keys()), Origin.UNUSED)
        .marked(unchanged.intersection(migration.kept), Origin.MIGRATED)
        .migrated(migration.warning)
    )


def _require_readable(text: str, path: Path) -> None:
    """Refuse bytes of a legacy code page, and the line break that "C:\\new" holds by accident."""
    accidental = _MEANT_ON_PURPOSE.sub(lambda found: found[1] or " ", text)
    for key, value in flatten(_parse(accidental, path)).items():
        items = value if isinstance(value, list) else [value]
        words = "".join(item for item in items if isinstance(item, str))
        if UNREADABLE in words or min(words, default=" ") < " ":
            raise InputError(
                f"{key} in {path} has a character that cannot be read. Save the file as UTF-8, "
                "and write paths with / instead of \\."
            )


def inputs_within(folder: Path, config: Config, keys: Iterable[str]) -> dict[str, Any]:
    """The values of the keys that name input files, with their paths taken from this folder."""

    def within(value: Any, key: str) -> Any:
        if isinstance(value, tuple):
            return tuple(within(item, key) for item in value)
        return literal(folder / expanded(value, key)) if isinstance(value, str) else value

    given = config.given
    is_table = config.initial.has_table
    files = (key for key in keys if key in INPUT_FILES and (is_table or key != "initial.spectrum"))
    return {key: within(given[key], key) for key in files if given.get(key)}


def _without_marked(text: str, origin: Origin) -> str:
    """Blanks each line whose value is still the one that its mark repeats."""
    return re.sub(rf"(?m)^\w+ = (.+){MARKS[origin]}\1 *$", "", text)


def parse_setting(setting: str) -> tuple[str, Any]:
    """The key and value of `table.key=VALUE`. Text needs no quotes."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key:
        raise InputError(f"--set {setting}: expected table.key=VALUE, such as time.steps=20.")
    return key, parse_value(key, text)


def parse_value(key: str, text: str) -> Any:
    """A value from the command line or from a table's cell, where text needs no quotes."""
    with suppress(ValueError, RecursionError):
        value = text if _ENDLESS_KEY.search(text) else tomllib.loads(f"value = {text}")["value"]
        return text if key in TEXT_KEYS and not isinstance(value, str) else value
    if key in LIST_KEYS and re.match(r"[-+.\d][^\[]*?[,;\s]\s*[-+.\d]", text):
        items = ", ".join(re.split(r"[,;\s]+", text)[:10])
        raise InputError(
            f"{key} = {text[:60]} needs brackets, and points for decimals: write [{items}] for a "
            "list."
        )
    if key in TEXT_KEYS:
        return text
    with suppress(NoNumber):
        if is_number(text):
            return float(numbers([text])[0])
    return {"true": True, "false": False}.get(text.lower(), text)


def template(has_all_keys: bool = False) -> str:
    """The text of an annotated parameter file: a short one, or one with every key."""
    name = "all_keys.toml" if has_all_keys else "template.toml"
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _parse(text: str, path: Path) -> dict[str, Any]:
    if _ENDLESS_KEY.search(text):
        raise InputError(f"{path} has a key of over 99 parts. Write keys such as box.size.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.strip().rpartition("\n")[2]
        raise InputError(
            f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}. Each line is `key = "
            'value`, with a value such as "text" in straight quotes, true, 0.5, 1e-3 or [1, 0]. '
            "`pmsim init` prints an example."
        ) from None
