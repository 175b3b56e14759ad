"""Convert between nested tables and dotted keys, such as "time.steps"."""

from collections.abc import Mapping
from typing import Any

from ..arguments import instance
from ..errors import InputError


def nested(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """The tables that these dotted keys make. Later ones overrule earlier ones."""
    tables: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            assign(tables, key, value)
    return tables


def assign(tables: dict[str, Any], dotted_key: str, value: Any) -> None:
    """Set one key, or merge a dict of them into the table."""
    instance("each key", dotted_key, str, 'text, such as "time.steps"')
    if isinstance(value, Mapping):
        for key, item in value.items():
            assign(tables, f"{dotted_key}.{key}", item)
        return
    *names, key = dotted_key.split(".")
    for name in names:
        if tables.get(name) is None:
            tables[name] = {}
        tables = tables[name]
        if not isinstance(tables, dict):
            raise InputError(f"cannot set {dotted_key}: {name} is a value, not a table.")
    tables[key] = value


def flatten(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one dict with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= (
            flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
