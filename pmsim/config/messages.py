"""Turns pydantic's errors into messages that name the key and the remedy."""

import json
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ValidationError

_REQUIREMENTS = {
    "model_type": "must be a table, with keys of its own",
    "bool_type": "must be true or false, without quotes",
    "int_type": "must be a whole number, without quotes",
    "float_type": "must be a number, without quotes",
    "string_type": "must be text in quotes",
    "string_too_short": "must not be empty",
    "string_pattern_mismatch": "must not hold a null character",
}


def explain(error: ValidationError, schema: type[BaseModel]) -> str:
    """The first problem. An unknown key comes first, as a misspelt one is also missing."""
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "extra_forbidden":
        hint = _own_hint(schema, problem["loc"]) or _suggestion(key, list(keys_of(schema)))
        return f"unknown key {key}. {hint}"
    if problem["type"] == "missing" and isinstance(problem["loc"][-1], str):
        return f"{key} is missing. A run needs at least [box], with size and particles."
    requirement = _REQUIREMENTS.get(problem["type"]) or (
        problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    )
    if problem["type"] == "value_error" and isinstance(problem["input"], dict):
        return f"[{key}]: {requirement}."
    return f"{key} = {_shown(problem['input'])} {requirement}."


def keys_of(schema: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """The dotted names of all tables and keys."""
    for name, field in schema.model_fields.items():
        yield prefix + name
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from keys_of(field.annotation, f"{prefix}{name}.")


def _own_hint(schema: Any, place: tuple[Any, ...]) -> str | None:
    """What the table that lacks the key at this place has to say of it."""
    for name in place[:-1]:
        schema = schema.model_fields[name].annotation
    return schema.hint_for(str(place[-1]))


def _suggestion(key: str, known: list[str]) -> str:
    table, _, name = key.lower().rpartition(".")
    everywhere = {other.rpartition(".")[2].lower(): other for other in reversed(known)}
    here = {o.rpartition(".")[2]: o for o in known if o.rpartition(".")[0] == table}
    for candidates, likeness in ((here, 0.75), (everywhere, 0.85), (here, 0.7)):
        for match in get_close_matches(name, candidates, n=1, cutoff=likeness):
            return f"Did you mean {candidates[match]}?"
    return f"The keys here are {', '.join(here)}; `pmsim init --all` explains them."


def _shown(value: Any) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."
