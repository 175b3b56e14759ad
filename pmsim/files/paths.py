"""Expands ~ and $VARIABLE in paths, as a shell would. $$ stands for a dollar sign."""

import os
import re
from pathlib import Path
from typing import Any

from ..errors import InputError

_VARIABLE = re.compile(r"\$(?:\$|([A-Za-z_]\w*)|\{([^}]*)\})", re.ASCII)


def expanded(path: Any, what: str) -> Path:
    """The path with ~ and $VARIABLE expanded. `what` names the key or argument in messages."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str):
        raise InputError(f"{what} must be a path, not {type(path).__name__}.")

    def value(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if name is not None and not os.environ.get(name):
            raise InputError(
                f"{what} is {text}, but the variable {name} is not set. Export it to every rank, "
                "or write $$ for a dollar sign."
            )
        return "$" if name is None else os.environ[name]

    try:
        return Path(_VARIABLE.sub(value, text)).expanduser()
    except RuntimeError:
        raise InputError(
            f"{what} is {text}, but that home directory is unknown. Write the path out."
        ) from None


def literal(path: Path) -> str:
    """The text that expands to exactly this path."""
    text = str(path).replace("$", "$$") if _VARIABLE.search(str(path)) else str(path)
    return f"./{text}" if text.startswith("~") else text
