"""Conclude a table's units and redshift from its header, or name the key that settles them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..config.cosmology import Cosmology
from ..config.tables import Initial
from ..files.columns import Unclear
from .statements import NAME, NOTES, TITLE, Statement, Unit

USUAL = Unit(1, True)
PLAIN = Unit(1, False)
DISREGARD = "set initial.spectrum_header = false if that is wrong"
SUSPECT = 0.15  # a jump in ln P that draws a warning
BROKEN = 0.5  # and one that is refused


@dataclass
class TableHeader:
    """What a table's header states.

    `warnings` complete the sentence "the spectrum table PATH ...".
    """

    said: list[Statement]
    initial: Initial
    cosmology: Cosmology
    warnings: list[str] = field(default_factory=list)

    def redshift(self) -> float:
        given = self.initial.spectrum_redshift
        stated = self._best("redshift", TITLE, NOTES)
        if not self.initial.spectrum_header:
            return given or 0.0
        if stated and not all(_same(s.value, stated[0].value) for s in stated) and given is None:
            listed = ", ".join(sorted({f"{s.value:g}" for s in stated})[:6])
            raise Unclear(
                f"names the redshifts {listed}. Set initial.spectrum_redshift to its own."
            )
        if stated and given is not None and not any(_same(s.value, given) for s in stated):
            raise Unclear(
                f"says redshift z = {stated[0].value:g} in its {stated[0].where}, but "
                f"initial.spectrum_redshift = {given:g}. Correct that key, or {DISREGARD}."
            )
        return float(given if given is not None else stated[0].value if stated else 0.0)

    def fault_of_its_name(self, redshift: float) -> str | None:
        """Words on a file's name that suggests another redshift than the one that is taken."""
        named = [s.value for s in self._best("redshift", NAME)]
        is_settled = self.initial.spectrum_redshift is not None or not self.initial.spectrum_header
        agrees = any(math.isclose(1 + z, 1 + redshift, rel_tol=0.01) for z in named)
        if is_settled or agrees or not named or self._best("redshift", TITLE, NOTES):
            return None
        return (
            f"would be taken to be at z = {redshift:g}, but its name suggests z = {named[0]:g}. "
            "Set initial.spectrum_redshift to its redshift"
        )

    @property
    def states_units(self) -> bool:
        return bool(self.initial.spectrum_units or self._best("k unit", TITLE, NOTES, NAME))

    def length(self, has_amplitude: bool) -> float:
        """The table's unit of length, in Mpc/h."""
        of_k = self._best("k unit", TITLE, NOTES, NAME)
        of_p = self._best("P unit", TITLE, NOTES) if has_amplitude else []
        units = {statement.value for statement in of_k + of_p}
        given = self.initial.spectrum_units
        if given:
            unit = USUAL if given == "h/mpc" else PLAIN
            others = [s for s in of_k + of_p if s.value != unit]
            if others and self.initial.spectrum_header:
                self.warnings.append(
                    f"{_quoted(others[0])}, but initial.spectrum_units overrules it"
                )
        elif units <= {USUAL}:
            unit = USUAL
        elif len(units) == 1 and of_k and of_p and of_k[0].where != NAME:
            (unit,) = units
        else:
            odd = next(s for s in of_k + of_p if s.value != USUAL)
            raise Unclear(
                f'{_quoted(odd)}. Set initial.spectrum_units = "1/Mpc" for k in 1/Mpc and P in '
                'Mpc^3, or "h/Mpc" for h/Mpc and (Mpc/h)^3; convert any other units.'
            )
        return unit.mpc * (1 if unit.has_h else self.cosmology.h)

    def require_linear(self) -> None:
        said = self._best("linear", TITLE, NOTES, NAME) if self.initial.spectrum_header else []
        for statement in [s for s in said if not s.value][:1]:
            fault = f"{_quoted(statement)}, but a run needs the linear spectrum. Give that (see "
            fault += f"initial.spectrum_columns), or {DISREGARD}"
            if statement.where != NAME and not any(s.value for s in said):
                raise Unclear(f"{fault}.")
            self.warnings.append(fault)

    def compare(self, key: str, ours: float) -> None:
        """Warn if the header gives a parameter another value."""
        said = self._best(key, NOTES) if self.initial.spectrum_header else []
        if said and not any(math.isclose(s.value, ours, rel_tol=0.02) for s in said):
            self.warnings.append(
                f"has {key} = {said[0].value:g} in its header, but here it is {ours:.4g}. Check "
                f"cosmology.{key}, initial.spectrum_redshift and initial.spectrum_units"
            )

    def expect_cold(self) -> None:
        if self.initial.spectrum_header and not self._best("cold", TITLE, NOTES, NAME):
            self.warnings.append(
                "is taken to be that of cold matter and baryons, without the neutrinos. If it is, "
                "title it P_cb or set initial.spectrum_header = false"
            )

    def require_smooth(self, k: np.ndarray, power: np.ndarray, lines: Any) -> None:
        """Check each value against the line through its two neighbours, in ln P and ln k."""
        x = np.log(k)
        y = np.log(power)
        n = np.arange(len(k))
        a = np.r_[1, n[:-2], n[-3]]
        b = np.r_[2, n[2:], n[-2]]
        miss = abs(y - y[a] - (y[b] - y[a]) * (x - x[a]) / (x[b] - x[a]))
        around = np.lib.stride_tricks.sliding_window_view(np.pad(miss, 7, "reflect"), 15)
        excess = miss - 0.6 * abs((x - x[a]) * (x - x[b])) - 6 * np.median(around, axis=1)
        inner = 1 + np.argmax(excess[1:-1])  # a bad neighbour also spoils the guess at an end
        ends = [end for end, near in ((0, 2), (n[-1], n[-3])) if miss[near] < miss[end] / 8]
        worst = max([inner, *ends], key=excess.__getitem__)
        fault = f"has a value on line {lines[worst]} that jumps off the curve. Correct it"
        if excess[worst] > BROKEN and self.initial.spectrum_format == "auto":
            raise Unclear(f"{fault}, or set initial.spectrum_format if the feature is real.")
        if excess[worst] > SUSPECT:
            self.warnings.append(f"{fault} if it is wrong")

    def _best(self, subject: str, *places: str) -> list[Statement]:
        """The statements from the first of these places that has any."""
        groups = ([s for s in self.said if (s.subject, s.where) == (subject, p)] for p in places)
        return next(filter(None, groups), [])


def _same(z: float, other: float) -> bool:
    return math.isclose(1 + z, 1 + other, rel_tol=1e-3)


def _quoted(statement: Statement) -> str:
    return f"says {statement.words.strip('# ')[:70]!r} in its {statement.where}"
