"""The whole configuration."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import BeforeValidator, ValidationError

from ..errors import InputError
from .messages import explain
from .tables import Box, Checkpoint, Compute, Cosmology, Forces, Initial, Output, Table, Time

DEFAULT_SIGMA8 = 0.8
SOFTENING_PER_SPACING = 1 / 30
INPUT_FILES = ("spectrum", "noise", "density", "snapshot")  # keys of [initial]


def _known_version(version: Any) -> Any:
    if isinstance(version, int) and version > 1:
        raise ValueError("is the format of a newer pmsim. Upgrade pmsim")
    return version


class Config(Table):
    """The frozen parameters of a run, with one dict for each table of the parameter file:

    Config(box={"size": 250, "particles": 64}, time={"steps": 5})
    """

    version: Annotated[Literal[1], BeforeValidator(_known_version)] = 1
    box: Box
    cosmology: Cosmology = Cosmology()
    initial: Initial = Initial()
    time: Time = Time()
    force: Forces = Forces()
    output: Output = Output()
    checkpoint: Checkpoint = Checkpoint()
    compute: Compute = Compute()

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise InputError(explain(error, Config)) from None

    def replace(self, changes: Mapping[str, Any]) -> Config:
        """A copy with other values, given by dotted keys: config.replace({"time.steps": 20})."""
        tables = self.model_dump(exclude_unset=True)
        for key, value in changes.items():
            assign(tables, key, value)
        return Config(**tables)

    def completed(self) -> Config:
        """A copy in which the defaults that depend on other keys are written out."""
        box, time = self.box, self.time
        outputs = (time.last_redshift,) if self.output.redshifts is None else self.output.redshifts
        changes: dict[str, Any] = {
            "output.redshifts": sorted(set(outputs), reverse=True),
            "time.steps": len(time.redshifts) if time.redshifts else time.steps,
            "time.z_end": time.last_redshift,
        }
        if not self.initial.has_table:
            changes["cosmology.sigma8"] = self.cosmology.sigma8 or DEFAULT_SIGMA8
        for name, stage in self.force:
            mesh = changes[f"force.{name}.mesh"] = stage.mesh or 2 * box.particles
            if stage.method == "nufft":
                changes[f"force.{name}.modes"] = stage.modes or mesh
            if stage.method == "treepm":
                default = SOFTENING_PER_SPACING * box.size / box.particles
                changes[f"force.{name}.softening"] = stage.softening or default
        return self.replace(changes)

    def to_toml(self) -> str:
        """Every parameter, as a valid parameter file."""
        return tomli_w.dumps(self.completed().model_dump(exclude_none=True))


def assign(tables: dict[str, Any], dotted_key: str, value: Any) -> None:
    *names, key = dotted_key.split(".")
    for name in names:
        tables = tables.setdefault(name, {})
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
