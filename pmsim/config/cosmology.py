"""The table [cosmology]. Each key states its limits, its roles and its usual titles."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ..cosmology.background import NEUTRINO_EV, Background
from ..errors import InputError
from .migrate import migrated_pickle
from .roles import Role, Sets, Spelt
from .spellings import bare, without_a_key
from .values import Number, Positive, Table

_background = lru_cache(maxsize=64)(Background)  # each solves for its growth only once
_HISTORY = np.geomspace(1e-6, 1, 2000)  # scale factors
OMEGA_M_RANGE = (0.01, 5)
LIKE_OMEGA_B_H2 = (0.018, 0.027)  # values of omega_b that were probably meant as Ω_b·h²


class Cosmology(Table):
    omega_m: Annotated[
        Number,
        Field(ge=OMEGA_M_RANGE[0], le=OMEGA_M_RANGE[1]),
        Role.BACKGROUND,
        Role.TRANSFER,
        Role.DIFFERENCED,
        Sets("the density of matter"),
        Spelt("omegam omegam0 omega0m omega0 omegamatter om om0"),
    ] = 0.3
    omega_b: Annotated[
        Number,
        Field(ge=0),
        Role.BACKGROUND,
        Role.TRANSFER,
        Role.DIFFERENCED,
        Sets("the density of baryons"),
        Spelt("omegab omegab0 omega0b omegabaryon ob ob0"),
    ] = 0.049
    omega_k: Annotated[
        Number,
        Field(ge=-2, le=2),
        Role.BACKGROUND,
        Role.GROWTH,
        Role.TRANSFER,
        Spelt("omegak omegak0 ok ok0 omk"),
    ] = 0.0
    h: Annotated[
        Number,
        Field(ge=0.1, le=2),
        Role.BACKGROUND,
        Role.TRANSFER,
        Role.DIFFERENCED,
        Spelt("h littleh hubbleparam h0 h0km/s/mpc"),
    ] = 0.6711
    n_s: Annotated[
        Number, Field(ge=-3, le=3), Role.FIELD, Role.TILT, Role.DIFFERENCED, Spelt("ns")
    ] = 0.9624
    sigma8: Annotated[
        Annotated[Positive, Field(le=100)] | None,
        Role.FIELD,
        Role.EXACT_GRADIENT,
        Sets("the amplitude"),
        Spelt("sigma8 sig8 sigma8m"),
    ] = None
    w0: Annotated[
        Number,
        Field(ge=-5, le=5),
        Role.BACKGROUND,
        Role.GROWTH,
        Role.DIFFERENCED,
        Spelt("w0 w w0fld"),
    ] = -1.0
    wa: Annotated[
        Number,
        Field(ge=-10, le=5),
        Role.BACKGROUND,
        Role.GROWTH,
        Role.DIFFERENCED,
        Spelt("wa wafld"),
    ] = 0.0
    A_s: Annotated[
        Annotated[Number, Field(ge=1e-20, le=1e-4)] | None,
        Role.FIELD,
        Role.EXACT_GRADIENT,
        Sets("the amplitude"),
        Spelt("as"),
    ] = None
    m_nu: Annotated[
        Number,
        Field(ge=0, le=5),
        Role.BACKGROUND,
        Role.GROWTH,
        Role.TRANSFER,
        Spelt("mnu summnu sigmamnu numass mnuev summnuev sigmamnuev numassev mnutot"),
    ] = 0.0
    f_nl: Annotated[
        Number,
        Field(ge=-1e5, le=1e5),
        Role.FIELD,
        Role.EXACT_GRADIENT,
        Spelt("fnl fnlloc fnllocal"),
    ] = 0.0
    omega_b_h2: Annotated[
        Annotated[Number, Field(ge=0, le=20)] | None,
        Role.BACKGROUND,
        Role.TRANSFER,
        Role.DIFFERENCED,
        Role.OPTIONAL_GRADIENT,
        Sets("the density of baryons", usual="omega_b"),
        Spelt("omegabh2 ombh2 obh2"),
    ] = None
    omega_cdm_h2: Annotated[
        Annotated[Number, Field(ge=0, le=20)] | None,
        Role.BACKGROUND,
        Role.TRANSFER,
        Role.DIFFERENCED,
        Role.OPTIONAL_GRADIENT,
        Sets("the density of matter", usual="omega_m"),
        Spelt("omegacdmh2 omegach2 omch2 och2 ocdmh2 omcdmh2"),
    ] = None
    ln_1e10_A_s: Annotated[
        Annotated[Number, Field(ge=-23, le=13.8)] | None,
        Role.FIELD,
        Role.EXACT_GRADIENT,
        Sets("the amplitude", usual="A_s"),
        Spelt("ln1e10as ln10as ln1010as lnas1e10 lnas1010"),
    ] = None
    alpha_s: Annotated[
        Number,
        Field(ge=-0.5, le=0.5),
        Role.FIELD,
        Role.TILT,
        Role.DIFFERENCED,
        Role.OPTIONAL_GRADIENT,
        Spelt("alphas nrun dns/dlnk"),
    ] = 0.0

    _unknown: frozenset[str] = frozenset()  # keys that only hold a stand-in, as nobody gave them

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(migrated_pickle(state, fresh=type(self)().__getstate__()))

    @classmethod
    def stating(cls, facts: Mapping[str, Any]) -> Self:
        """The cosmology in a file's header. What that leaves out stays unknown (internal)."""
        known = {key: facts[key] for key in cls.model_fields if key in facts}
        return cls.of({"omega_b": 0.0} | known).without(cls.model_fields.keys() - known)

    @classmethod
    def given(cls, value: Any) -> Self:
        """The cosmology in a user's argument. What a dict leaves out stays unknown (internal)."""
        table = cls.of(value)
        if table is value:
            return table
        if "h" not in value and (table.omega_b_h2, table.omega_cdm_h2) != (None, None):
            raise InputError("omega_b_h2 and omega_cdm_h2 need h. Add it to the cosmology.")
        return table.without(cls.model_fields.keys() - value.keys() - table.derived.keys())

    @classmethod
    def rivals_of(cls, key: str) -> list[str]:
        """The other keys that set the same quantity as this one (internal)."""
        marks = cls.marks(Sets)
        if key not in marks:
            return []
        return [k for k, mark in marks.items() if mark.quantity == marks[key].quantity and k != key]

    @classmethod
    def by_title(cls) -> dict[str, str]:
        """The keys, by each of their usual titles in its `bare` form (internal)."""
        return {title: k for k, mark in cls.marks(Spelt).items() for title in mark.titles.split()}

    @classmethod
    def hint_for(cls, unknown_key: str) -> str | None:
        key = cls.by_title().get(bare(unknown_key))
        if key:
            in_units = ", which is H0 over 100 km/s/Mpc" if key == "h" else ""
            return f"Did you mean cosmology.{key}{in_units}?"
        meaning = without_a_key(unknown_key)
        return meaning and f"It {meaning}."

    def without(self, unknown: Iterable[str]) -> Self:
        """A copy in which these keys are unknown too (internal)."""
        copy = self.model_copy()
        copy._unknown = self._unknown.union(unknown)
        return copy

    @property
    def known(self) -> dict[str, float]:
        """The values that may go into a file's header, each under its usual key (internal)."""
        unusual = {key for key, mark in self.marks(Sets).items() if mark.usual}
        return self.model_dump(exclude_none=True, exclude=unusual | self._unknown)

    @property
    def derived(self) -> dict[str, float]:
        """The values of the usual keys that follow from the rivals that are given (internal)."""
        values = {}
        if self.omega_b_h2 is not None:
            values["omega_b"] = self.omega_b_h2 / self.h**2
        if self.omega_cdm_h2 is not None:
            others = self.omega_cdm_h2 + self.m_nu / NEUTRINO_EV
            values["omega_m"] = values.get("omega_b", self.omega_b) + others / self.h**2
        if self.ln_1e10_A_s is not None:
            values["A_s"] = 1e-10 * math.exp(self.ln_1e10_A_s)
        return values

    @property
    def warnings(self) -> list[str]:
        """Values that were probably meant otherwise (internal)."""
        low, high = LIKE_OMEGA_B_H2
        if self.omega_b_h2 is not None or not low < self.omega_b < high:
            return []
        return [
            "cosmology.omega_b is Ω_b, but its value looks like Ω_b·h², which CLASS calls so. If "
            f"it is, write omega_b_h2 = {self.omega_b:.6g} instead. If it really is Ω_b, write "
            f"omega_b_h2 = {self.omega_b * self.h**2:.6g}"
        ]

    @property
    def background(self) -> Background:
        omega_nu = self.m_nu / (NEUTRINO_EV * self.h**2)
        return _background(self.omega_m, self.omega_k, self.w0, self.wa, omega_nu)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._derive()
        if self.omega_b > self.omega_m:
            raise ValueError("omega_b exceeds omega_m, which includes it. Lower omega_b")
        if self.m_nu and self.omega_b >= self.background.omega_cb:
            raise ValueError(
                "baryons and neutrinos exceed omega_m, which includes them. Lower m_nu"
            )
        if self.A_s and self.sigma8:
            other = "A_s" if self.ln_1e10_A_s is None else "ln_1e10_A_s"
            raise ValueError(f"{other} and sigma8 both set the amplitude. Remove one")
        if self.w0 + self.wa >= 0:
            raise ValueError("w0 + wa must be negative, so that matter dominates as a → 0")
        has_negative_term = not 0 <= self.omega_k <= 1 - self.omega_m
        if has_negative_term and np.min(sum(self.background.densities(_HISTORY))) <= 0:
            raise ValueError("this universe has no Big Bang (H² ≤ 0). Bring omega_k nearer to 0")
        return self

    def _derive(self) -> None:
        """Fill in the usual keys. One that is given too must agree, as in a run's own records."""
        for key, value in self.derived.items():
            stated = getattr(self, key) if key in self.model_fields_set else None
            if stated is not None and not math.isclose(stated, value, rel_tol=1e-9):
                rival, mark = next((k, m) for k, m in self.marks(Sets).items() if m.usual == key)
                raise ValueError(f"{key} and {rival} both set {mark.quantity}. Remove one")
            self.__dict__[key] = value  # past the freeze, and without counting as given
        low, high = OMEGA_M_RANGE
        if not low <= self.omega_m <= high:
            raise ValueError(
                f"omega_cdm_h2 gives omega_m = {self.omega_m:.4g}, which must be from {low} to "
                f"{high}. Check that and h"
            )


def dotted(keys: Iterable[str]) -> tuple[str, ...]:
    """The full names of keys of [cosmology]."""
    return tuple(f"cosmology.{key}" for key in keys)


OF_THE_AMPLITUDE = ("sigma8", *Cosmology.rivals_of("sigma8"))
