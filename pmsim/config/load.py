"""Reads parameter files."""

import re
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..text import UNREADABLE, read_text
from .schema import INPUT_FILES, Config, assign, flatten

LIMIT_MIB = 1
_TEXT_KEYS = {"output.directory", *(f"initial.{key}" for key in INPUT_FILES)}
_TYPOGRAPHY = str.maketrans("“”„‘’−–\xa0\u202f\u3000", '"""\'\'--   ', "\u200b")
_UNQUOTED = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*'|#.*)""")
_SPELLINGS = (
    (r"(?<=[\d.])[dD](?=[-+]?\d)", "e"),  # Fortran's 1.0D-03
    (r"(?<![\w.])\.(?=\d)", "0."),  # .5
    (r"(?<=\d)\.(?!\d)", ".0"),  # 500.
    (r"^(\s*[-+]?(?:0|\d+(?!,\d{3}\b))),(\d+(?:[eE][-+]?\d+)?\s*)$", r"\1.\2"),  # 0,3; not 1,000
    (r"(?i)\btrue\b", "true"),
    (r"(?i)\bfalse\b", "false"),
)


def load_config(path: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Config:
    """Read a parameter file, with optional changes by dotted key, such as {"time.steps": 20}.

    Paths of input files are taken relative to the parameter file.
    """
    path = Path(path)
    tables = _parse(read_text(path, "the parameter file", LIMIT_MIB), path)
    for key, value in flatten(tables).items():
        if isinstance(value, str) and (UNREADABLE in value or min(value, default=" ") < " "):
            raise InputError(
                f"{key} in {path} has a character that cannot be read. Save the file as UTF-8, "
                "and write paths with / instead of \\."
            )
    for key, value in (changes or {}).items():
        assign(tables, key, value)
    config = Config(**tables)
    inputs = {key: getattr(config.initial, key) for key in INPUT_FILES}
    if not config.initial.has_table:
        del inputs["spectrum"]
    folder = path.absolute().parent
    # os.path's expanduser leaves an unknown ~name alone, where pathlib's raises.
    found = {f"initial.{key}": folder / expanduser(name) for key, name in inputs.items() if name}  # noqa: PTH111
    return config.replace(found)


def parse_setting(setting: str) -> tuple[str, Any]:
    """The key and value of `table.key=VALUE`. Text needs no quotes."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key:
        raise InputError(f"--set {setting}: expected table.key=VALUE, such as time.steps=20.")
    try:
        value = tomllib.loads(f"value = {_respelt(text)}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key, text
    return key, text if key in _TEXT_KEYS and not isinstance(value, str) else value


def template() -> str:
    """The annotated parameter file."""
    return files(__package__).joinpath("template.toml").read_text(encoding="utf-8")


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            lines = (line.partition("=") for line in text.translate(_TYPOGRAPHY).split("\n"))
            return tomllib.loads("\n".join(a + b + _respelt(c) for a, b, c in lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = f": {text.splitlines()[int(place[1]) - 1].strip()[:80]!r}" if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{line}. Each line is `key = value`, with text in "
            "quotes and numbers without separators; `pmsim init` prints an example."
        ) from None


def _respelt(value: str) -> str:
    """Numbers and truth values as TOML spells them. Quoted text and comments stay as they are."""
    parts = _UNQUOTED.split(value)
    for pattern, replacement in _SPELLINGS:
        parts[::2] = [re.sub(pattern, replacement, part) for part in parts[::2]]
    return "".join(parts)
