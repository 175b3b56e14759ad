"""The whole configuration."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import tomli_w
from pydantic import BeforeValidator, ValidationError

from ..arguments import instance
from ..errors import InputError
from .messages import explain
from .presets import preset_values
from .tables import (
    Box,
    Checkpoint,
    Compute,
    Cosmology,
    Forces,
    HaloFinder,
    Initial,
    Lightcone,
    Output,
    Time,
)
from .values import Table, Word

DEFAULT_SIGMA8 = 0.8
SOFTENING_PER_SPACING = 1 / 30  # Tree-PM's default
P3M_DEFAULTS = {"assignment": "tsc", "interlace": 1, "gradient": "fd4", "split": 0.8}
INPUT_FILES = ("spectrum", "noise", "density", "snapshot")  # keys of [initial]
DEFAULT_MARK = "  # default: "

SomeTable = TypeVar("SomeTable", bound=Table)


def _known_version(version: Any) -> Any:
    if isinstance(version, int) and version > 1:
        raise ValueError("is the format of a newer pmsim. Upgrade pmsim")
    return version


class Config(Table):
    """The frozen parameters of a run, with one dict for each table of the parameter file:

    Config(box={"size": 250, "particles": 64}, time={"steps": 5})
    """

    version: Annotated[Literal[1], BeforeValidator(_known_version)] = 1
    preset: Annotated[Literal["fast", "balanced", "precise"], Word] | None = None
    box: Box
    cosmology: Cosmology = Cosmology()
    initial: Initial = Initial()
    time: Time = Time()
    force: Forces = Forces()
    output: Output = Output()
    halos: HaloFinder = HaloFinder()
    lightcone: Lightcone = Lightcone()
    checkpoint: Checkpoint = Checkpoint()
    compute: Compute = Compute()

    _source: Config | None = None  # of a completed configuration: what the user gave

    def __init__(self, /, *unnamed: Any, **tables: Any) -> None:
        if unnamed:
            raise InputError("Config takes tables by name, as in Config(box={...}).")
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise InputError(explain(error, Config)) from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__.values()))

    def __repr__(self) -> str:
        given = (self._source or self)._given()
        return f"Config({', '.join(f'{name}={value!r}' for name, value in given.items())})"

    def replace(self, changes: Mapping[str, Any]) -> Config:
        """A copy with other values, by dotted keys or tables: config.replace({"time.steps": 20}).

        Values that were only defaults are worked out anew, so a mesh follows a larger box.
        """
        instance("changes", changes, Mapping, 'a dict, such as {"time.steps": 20}')
        if self._source:
            return self._source._changed(changes).completed()
        return self._changed(changes)

    def completed(self) -> Config:
        """A copy with the preset, and the defaults that depend on other keys, written out."""
        if self._source:
            return self
        config = self._with_defaults(self._preset_values())
        for name, stage in config.force:
            if stage.method == "p3m":
                config = config._with_defaults(flatten(P3M_DEFAULTS, f"force.{name}."))
        config = config._changed(config._dependent_values())
        config._source = self
        return config

    def deriving(self, values: Mapping[str, Any]) -> Config:
        """A completed copy with further defaults, which only the plan of a run can know."""
        config = self.completed()._changed(values)
        config._source = self._source or self
        return config

    def to_toml(self) -> str:
        """Every parameter, as a valid parameter file that marks the defaults that may move."""
        source, tables = self._source or self, self.completed().model_dump(exclude_none=True)
        if not self.lightcone.z_max:
            del tables["lightcone"]
        given, plain = flatten(source._given()), flatten(source.model_dump())
        lines, table = (
            ["# A value marked as a default follows the other keys until you edit it."],
            "",
        )
        for key, value in flatten(tables).items():
            home, _, name = key.rpartition(".")
            if home != table:
                lines.append(f"\n[{(table := home)}]")
            text = _toml(value)
            moves = key.startswith(("time.", "force.")) or value != plain[key]
            is_default = moves and given.get(key) is None
            lines.append(f"{name} = {text}" + (DEFAULT_MARK + text) * is_default)
        return "\n".join(lines) + "\n"

    def is_given(self, key: str) -> bool:
        """Whether the user gave this dotted key a value."""
        return flatten((self._source or self)._given()).get(key) is not None

    def _given(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)

    def _changed(self, changes: Mapping[str, Any]) -> Config:
        tables = self._given()
        for key, value in changes.items():
            assign(tables, key, value)
        return Config(**tables)

    def _with_defaults(self, defaults: Mapping[str, Any]) -> Config:
        given = flatten(self._given())
        return self._changed({key: value for key, value in defaults.items() if key not in given})

    def _preset_values(self) -> dict[str, Any]:
        if self.preset is None:
            return {}
        redshifts = {self.time.last_redshift, *(self.output.redshifts or ())}
        method = flatten(self._given()).get("force.late.method")
        stops = sorted(1 / (1 + z) for z in redshifts)
        return preset_values(self.preset, self.box.spacing, stops, method)

    def _dependent_values(self) -> dict[str, Any]:
        box, time = self.box, self.time
        outputs = (time.last_redshift,) if self.output.redshifts is None else self.output.redshifts
        values: dict[str, Any] = {
            "output.redshifts": sorted(set(outputs), reverse=True),
            "time.steps": len(time.redshifts) if time.redshifts else time.steps,
            "time.z_end": time.last_redshift,
        }
        if not (self.initial.has_table or self.cosmology.A_s):
            values["cosmology.sigma8"] = self.cosmology.sigma8 or DEFAULT_SIGMA8
        for name, stage in self.force:
            mesh = values[f"force.{name}.mesh"] = stage.mesh or 2 * box.particles
            if stage.method == "nufft":
                values[f"force.{name}.modes"] = stage.modes or mesh
            if stage.method == "treepm":
                default = SOFTENING_PER_SPACING * box.size / box.particles
                values[f"force.{name}.softening"] = stage.softening or default
        return values


def require_config(config: Any) -> None:
    instance("config", config, Config, "a Config, such as pmsim.load_config(path) gives")


def table_from(kind: type[SomeTable], given: Any) -> SomeTable:
    """One table, from itself or from a dict of its keys."""
    instance(kind.__name__.lower(), given, (kind, Mapping), "a dict of that table's keys")
    try:
        return given if isinstance(given, kind) else kind(**given)
    except ValidationError as error:
        raise InputError(explain(error, kind)) from None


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


def _toml(value: Any) -> str:
    """On one line."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def flatten(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one dict with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= (
            flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
