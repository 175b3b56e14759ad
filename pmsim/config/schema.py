"""The whole configuration: as the user gave it, and with every value resolved."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BeforeValidator, ValidationError

from ..arguments import instance
from ..diagnostics import Diagnostics
from ..errors import InputError
from .cosmology import Cosmology, dotted
from .defaults import implied_values
from .dotted_keys import flatten, nested
from .messages import explain
from .migrate import VERSION
from .presets import PresetName
from .removed import refuse_removed_preset
from .tables import (
    Box,
    Checkpoint,
    Compute,
    Forces,
    HaloFinder,
    Initial,
    Lightcone,
    Output,
    Time,
    Trees,
)
from .values import Table, Word


class Origin(Enum):
    """The source of a parameter's value."""

    USER = "given by the user"
    STORED = "read from a parameter file that pmsim wrote"
    TABLED = "from a column of a suite's table, whose title and values are checked together"
    MIGRATED = "a default of a preset that is gone, kept from a stored parameter file"
    UNUSED = "given, and already known to have no effect"
    DEFAULT = "the table's default"
    IMPLIED = "a default that follows from the preset or from other keys"
    PLANNED = "a default that follows from the run's steps or its input files"
    UNKNOWN = "a stand-in for a value that nobody gave"


MARKS = {  # after a value in parameters.toml, where they hold for as long as it is not edited
    Origin.IMPLIED: "  # default: ",
    Origin.UNUSED: "  # no effect: ",
}
_LONG_ESCAPES = {
    short: f"\\u{ord(character):04x}"
    for short, character in zip(
        ("\\b", "\\t", "\\n", "\\f", "\\r", "\t", "\ufffd"), "\b\t\n\f\r\t\ufffd", strict=True
    )
}


def _known_version(version: Any) -> Any:
    if isinstance(version, int) and version > VERSION:
        raise ValueError("is the format of a newer pmsim. Upgrade pmsim")
    if version == 1:
        raise ValueError(
            f"is a format that only files may have. Read the file with pmsim.load_config, or write "
            f"version = {VERSION} and name a preset"
        )
    return version


class Config(Table):
    """The parameters of a run, which are checked when they are made and cannot be changed.

    Read a value as `config.box.size`. The manual's page of parameters lists every key, with its
    unit and its default.

    Parameters
    ----------
    **tables
        One dictionary for each table of the parameter file, and the name of the `preset`. Only
        `box` is required. It needs the `size` in Mpc/h and the number of `particles` on each side.

    Raises
    ------
    InputError
        If a key is unknown, or its value is invalid.

    Examples
    --------
    >>> config = pmsim.Config(box={"size": 250, "particles": 64}, cosmology={"sigma8": 0.75})
    >>> config.preset, config.cosmology.sigma8
    ('nbody', 0.75)
    >>> config.replace({"box.particles": 128}).box.particles
    128
    """

    version: Annotated[Literal[2], BeforeValidator(_known_version)] = 2
    preset: Annotated[PresetName, BeforeValidator(refuse_removed_preset), Word] = "nbody"
    box: Box
    cosmology: Cosmology = Cosmology()
    initial: Initial = Initial()
    time: Time = Time()
    force: Forces = Forces()
    output: Output = Output()
    halos: HaloFinder = HaloFinder()
    trees: Trees = Trees()
    lightcone: Lightcone = Lightcone()
    checkpoint: Checkpoint = Checkpoint()
    compute: Compute = Compute()

    def __init__(self, /, *unnamed: Any, **tables: Any) -> None:
        if unnamed:
            raise InputError("Config takes tables by name, as in Config(box={...}).")
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise InputError(explain(error, Config)) from None

    def __eq__(self, other: object) -> bool:
        """Whether two configurations give the same run.

        Under a preset, a key that is given differs from one that has that value by default.
        """
        return (
            isinstance(other, Config)
            and self.__dict__ == other.__dict__
            and self.completed().__dict__ == other.completed().__dict__
        )

    __hash__ = Table.__hash__

    def __repr__(self) -> str:
        tables = nested(self.given)
        return f"Config({', '.join(f'{name}={value!r}' for name, value in tables.items())})"

    @property
    def given(self) -> dict[str, Any]:
        """What the user set, by dotted key (internal)."""
        return flatten(self.model_dump(exclude_unset=True))

    @property
    def names_a_preset(self) -> bool:
        """Whether the user chose the preset, or left it to the default (internal)."""
        return "preset" in self.given

    def replace(self, changes: Mapping[str, Any]) -> Config:
        """Make a copy with some other values.

        Defaults are worked out anew, so that the mesh follows a new number of particles.

        Parameters
        ----------
        changes : dict
            New values by dotted key, such as `{"time.steps": 20}`, or by table.

        Returns
        -------
        Config
            The changed copy.
        """
        instance("changes", changes, Mapping, 'a dict, such as {"time.steps": 20}')
        return self._changed(self.given, changes)

    def overruled(self, changes: Mapping[str, Any]) -> Config:
        """A copy with other values by dotted key, each of which displaces its rivals (internal)."""
        displaced = self.displaced_by(changes)
        kept = {key: value for key, value in self.given.items() if key not in displaced}
        return self._changed(kept, changes)

    def _changed(self, kept: dict[str, Any], changes: Mapping[str, Any]) -> Config:
        return Config(**nested(kept, changes))

    def displaced_by(self, keys: Iterable[str]) -> list[str]:
        """The given keys that set the same quantities as these do, in another way (internal)."""
        names = [key.removeprefix("cosmology.") for key in keys if key.startswith("cosmology.")]
        rivals = dotted(rival for name in names for rival in Cosmology.rivals_of(name))
        return [key for key in self.given if key in rivals]

    def completed(self) -> Resolved:
        """A copy with the preset, and the defaults that depend on other keys, written out."""
        given = self.given
        resolved = Resolved.model_construct(**self.__dict__)
        resolved._given = given
        implied = implied_values(flatten(self.model_dump()), given)
        derived = self.cosmology.derived
        implied |= zip(dotted(derived), derived.values(), strict=True)
        resolved = resolved.amended(implied, Origin.IMPLIED)
        return resolved.marked([key for key in given if given[key] is not None], Origin.USER)

    def to_toml(self) -> str:
        """Write out every parameter, with the defaults filled in.

        Returns
        -------
        str
            The text of a valid parameter file. It marks the defaults that follow other keys.
        """
        resolved = self.completed()
        table = ""
        lines = ["# A value marked as a default follows the other keys until you edit it."]
        for key, value in resolved.flat.items():
            its_table, _, name = key.rpartition(".")
            if value is None or (its_table == "lightcone" and not self.lightcone.z_max):
                continue
            if its_table != table:
                table = its_table
                lines.append(f"\n[{table}]")
            text = _toml(value)
            mark = resolved.mark_of(key)
            lines.append(f"{name} = {text}{mark}{text}" if mark else f"{name} = {text}")
        return "\n".join(lines) + "\n"


class Resolved(Config):
    """Every value of a run, and where it came from. `Config.completed` makes one."""

    _given: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies these)
    _origins: dict[str, Origin] = {}  # noqa: RUF012
    _migration_warning: str | None = None
    _is_begun_earlier: bool = False  # by a release that refused less

    @property
    def given(self) -> dict[str, Any]:
        return dict(self._given)

    @property
    def flat(self) -> dict[str, Any]:
        """Every value, by dotted key."""
        return flatten(self.model_dump())

    def origin(self, key: str) -> Origin:
        return self._origins.get(key, Origin.DEFAULT)

    def is_given(self, key: str) -> bool:
        return self._given.get(key) is not None

    def is_stated(self, key: str) -> bool:
        """Whether the user gave this key, or a rival from which its value follows."""
        return self.is_given(key) or key in dotted(self.cosmology.derived)

    def mark_of(self, key: str) -> str:
        """A preset may fill any key of [time] and [force], so there every default is marked."""
        is_fixed = self.origin(key) is Origin.DEFAULT and not key.startswith(("time.", "force."))
        if self.is_given(key) or is_fixed:
            return MARKS.get(self.origin(key), "")
        return MARKS[Origin.IMPLIED]

    def completed(self) -> Self:
        return self

    def _changed(self, kept: dict[str, Any], changes: Mapping[str, Any]) -> Resolved:
        """Another preset also takes the place of the values that stand in for a removed one."""
        has_new_preset = changes.get("preset", self.preset) != self.preset
        if has_new_preset:
            kept = {k: v for k, v in kept.items() if self.origin(k) is not Origin.MIGRATED}
        resolved = super()._changed(kept, changes).completed()
        same = (key for key, value in resolved._given.items() if kept.get(key) == value)
        resolved._origins |= {key: self.origin(key) for key in same if self.is_given(key)}
        resolved._migration_warning = None if has_new_preset else self._migration_warning
        resolved._is_begun_earlier = self._is_begun_earlier
        return resolved

    @property
    def migration_warnings(self) -> list[str]:
        """What this release does otherwise than the one that stored these parameters."""
        return [self._migration_warning] if self._migration_warning else []

    def migrated(self, warning: str | None, is_begun: bool = False) -> Self:
        copy = self.model_copy()
        copy._migration_warning = warning
        copy._is_begun_earlier = is_begun
        return copy

    def judged(self, diagnostics: Diagnostics) -> list[str]:
        """Refuse a run for any of these faults, and else return the warnings.

        A run that an earlier release has begun may go on to its end, and is told of its faults.
        """
        if diagnostics.faults and not self._is_begun_earlier:
            raise InputError(f"{diagnostics.faults[0]}.")
        return diagnostics.faults + diagnostics.warnings

    def amended(self, values: Mapping[str, Any], origin: Origin) -> Self:
        """A copy with these values, which are not checked."""
        copy = _updated(self, nested(values)).marked(values, origin)
        if origin is Origin.USER:
            copy._given = self._given | dict(values)
        return copy

    def marked(self, keys: Iterable[str], origin: Origin) -> Self:
        copy = self.model_copy()
        copy._origins = self._origins | dict.fromkeys(keys, origin)
        return copy


def require_config(config: Any) -> None:
    instance("config", config, Config, "a Config, such as pmsim.load_config(path) gives")


def _updated(table: Any, values: dict[str, Any]) -> Any:
    inner = {k: _updated(getattr(table, k), v) for k, v in values.items() if isinstance(v, dict)}
    return table.model_copy(update=values | inner)


def _toml(value: Any) -> str:
    """A value on one line. Control characters get escapes that no Windows path holds by chance."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    text = tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
    return re.sub(r"\\.|[\t\ufffd]", lambda found: _LONG_ESCAPES.get(found[0], found[0]), text)
