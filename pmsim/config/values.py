"""The kinds of values that parameters take, as files and scripts spell them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..arguments import instance
from ..arguments.units import unit_of
from ..arguments.values import ROUNDING
from ..errors import InputError
from ..files.cells import TYPOGRAPHY
from .messages import explain
from .roles import Role

MAX_STEPS = 10_000
BUILT_IN_SPECTRA = ("eisenstein-hu", "camb")
Mark = TypeVar("Mark")


def as_plain(value: Any) -> Any:
    """A script's NumPy numbers, arrays and paths as TOML would give them, and 256.0 as 256."""
    unit = unit_of(value)
    if unit is not None:
        raise ValueError(f"has the unit {unit}. Give a bare number, in the unit that the key takes")
    value = np.asarray(value) if isinstance(value, np.ndarray) and not np.ma.isMA(value) else value
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return str(value) if isinstance(value, Path) else value


def _not_just_below_zero(value: Any) -> Any:
    return 0.0 if isinstance(value, float) and -ROUNDING < value < 0 else value


def as_word(value: Any) -> Any:
    if isinstance(value, bool):  # Python would take true for 1
        return str(value)
    if isinstance(value, str):
        return value.translate(TYPOGRAPHY).strip().lower().replace("_", "-")
    return as_plain(value)


def as_list(value: Any) -> Any:
    value = as_plain(value)
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def must_be_even(value: int) -> int:
    if value % 2:
        raise ValueError(f"must be even, such as {value + 1}")
    return value


def steps_or_auto(value: Any) -> int | str:
    value = as_word(value)
    if value not in ("auto", "first") and not (isinstance(value, int) and value >= 0):
        raise ValueError('must be "auto", "first" or a whole number from 0')
    return value


def spectrum_name(value: str) -> str:
    return as_word(value) if as_word(value) in BUILT_IN_SPECTRA else value


def as_words(value: Any) -> Any:
    """Distinct words, from a list or from one text such as "200c, 200m"."""
    items = re.findall(r"[^\s,;\[\]]+", value) if isinstance(value, str) else as_list(value)
    words = [as_word(item) for item in items]
    return tuple(word for n, word in enumerate(words) if word not in words[:n])


def redshift_or_path(value: Any) -> float | str:
    value = as_plain(value)
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)\s*", value):
        value = float(value)
    if isinstance(value, str) and value and "\0" not in value:
        return value
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < 1e6):
        raise ValueError("must be a redshift above 0, or the path of a table of z and n(z)")
    return float(value)


Word = BeforeValidator(as_word)
Number = Annotated[float, BeforeValidator(as_plain)]
Whole = Annotated[int, BeforeValidator(as_plain)]
Flag = Annotated[bool, BeforeValidator(as_plain)]
Text = Annotated[str, Field(min_length=1, pattern="^[^\\x00]*$"), BeforeValidator(as_plain)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[Whole, Field(ge=1)]
Redshift = Annotated[Number, Field(ge=0, le=1e6), BeforeValidator(_not_just_below_zero)]
Redshifts = Annotated[tuple[Redshift, ...], Field(max_length=MAX_STEPS), BeforeValidator(as_list)]
Assignment = Annotated[Literal["ngp", "cic", "tsc", "pcs"], Word]
Interlace = Annotated[Literal[1, 2, 4, 8], Word]
Gradient = Annotated[Literal["spectral", "fd2", "fd4"], Word]
Overdensity = Literal["200c", "200m", "500c", "vir"]
Precision = Annotated[Literal["single", "double"], Word]
Resample = Annotated[Whole, Field(ge=1, le=64)]
TableFormat = Literal["auto", "power", "log10", "camb-transfer", "class-transfer"]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    @classmethod
    def of(cls, given: Any) -> Self:
        """Make the table from a dict of its keys, unless it is one already (internal)."""
        instance(cls.__name__.lower(), given, (cls, Mapping), "a dict of that table's keys")
        try:
            return given if isinstance(given, cls) else cls(**given)
        except ValidationError as error:
            raise InputError(explain(error, cls)) from None

    @classmethod
    def keys_with(cls, *roles: Role) -> tuple[str, ...]:
        """The keys that have any of these roles (internal)."""
        fields = cls.model_fields.items()
        return tuple(key for key, field in fields if any(r in field.metadata for r in roles))

    @classmethod
    def marks(cls, kind: type[Mark]) -> dict[str, Mark]:
        """The marks of one kind, by the keys that have one (internal)."""
        fields = cls.model_fields.items()
        return {key: m for key, field in fields for m in field.metadata if isinstance(m, kind)}

    @classmethod
    def hint_for(cls, unknown_key: str) -> str | None:
        """What to tell of a key that this table lacks, if it knows that name (internal)."""
        return None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__.values()))
