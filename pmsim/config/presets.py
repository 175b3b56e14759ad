"""What each preset puts into [time] and [force]. docs/validation.md shows what they achieve."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from ..force import FORCES
from ..force.lattice_growth import LATTICE_BOOST
from ..force.p3m import CROWDED
from ..stepping.schedule import with_first
from .values import MAX_STEPS

USUAL_SPACING = 2.0  # Mpc/h
SERVED_SIGMA8 = (0.5, 1.2)  # the amplitudes for which the presets' steps and forces are made
FIRST_END = 0.066  # of the first step, in a: the rms density is then about 0.2 at the usual spacing
COARSEST = 8.0  # Mpc/h: a wider spacing gets no fewer steps
SLACK = 0.15  # of a step: no step is added for so small a remainder before an output
NOT_FOR_SWEEPS = ("assignment", "gradient", "deconvolve", "split")  # if given, FFTs are the default
SOFTENING = 1 / 28.5  # of nbody, in spacings


@dataclass(frozen=True)
class Preset(ABC):
    method: str  # of the late force
    steps: float  # from a = 0 to 1, at the usual spacing
    early: dict[str, Any]
    late: dict[str, Any]  # for a method that reads these keys
    reach: tuple[float, float] | None = None  # P(k) is within so many per cent, up to this k·d

    @abstractmethod
    def step_count(self, spacing: float, stops: list[float]) -> int:
        """The steps of a run in which these scale factors, ascending, must each end one."""

    @abstractmethod
    def time(self, spacing: float) -> dict[str, Any]:
        """The keys of [time], but for the steps."""

    @abstractmethod
    def tuned(self, spacing: float) -> dict[str, Any]:
        """The keys of [force.late] that follow the spacing."""

    @property
    def advice(self) -> str | None:
        """A line for the log."""
        return None


@dataclass(frozen=True)
class CurrentPreset(Preset):
    """A preset whose steps follow only the spacing and the outputs, and not the cosmology."""

    finer: float = 0.0  # the power of 1/spacing with which the steps grow on finer lattices
    coarser: float = 0.0  # and the same on coarser ones
    finest: float = 0.2  # the spacing, in Mpc/h, below which they grow no more

    def step_count(self, spacing: float, stops: list[float]) -> int:
        fineness = USUAL_SPACING / min(max(spacing, self.finest), COARSEST)
        per_unit_a = self.steps * fineness ** (self.finer if fineness > 1 else self.coarser)
        first, stops = with_first(0.0, 1 / (1 + self.time(spacing)["z_first"]), stops)
        count = 0
        for before, after in pairwise([0.0, *stops]):
            wanted = math.ceil((after - before) * per_unit_a - SLACK) if after > first else 1
            count += max(wanted, 1)
        return min(count, MAX_STEPS)

    def time(self, spacing: float) -> dict[str, Any]:
        """The rms density on the lattice goes about as spacing^−0.42, for a usual spectrum."""
        first = FIRST_END * min(spacing / USUAL_SPACING, 8) ** 0.42
        return {"spacing": "equal", "z_first": float(f"{1 / first - 1:.3g}")}

    def tuned(self, spacing: float) -> dict[str, Any]:
        values: dict[str, Any] = {"softening": float(f"{SOFTENING * spacing:.4g}")}
        if self.method == "p3m" and spacing < CROWDED:  # a tree has no shells
            values |= {"substeps": 4, "shell_kicks": 0}
        return values


@dataclass(frozen=True)
class EarlierPreset(Preset):
    """A preset that was tuned on P(k) at z = 0 alone. Files that name one keep their results."""

    error: str = ""
    crossing: bool = False  # whether the steps are so long that clusters limit them

    @property
    def advice(self) -> str:
        successor = "pm" if self.method == "pm" else "nbody"
        return f'this preset is {self.error}; "{successor}" replaces it'

    def step_count(self, spacing: float, stops: list[float]) -> int:
        """A finer lattice resolves denser regions, which need shorter steps.

        A run that ends early needs fewer, though not in proportion: its halos are as dense beside
        the mean as today's. An output that crowds another gets a step of its own.
        """
        fineness = min(max(USUAL_SPACING / spacing, 1), 16)
        fineness *= min(fineness, 2) if self.crossing else 1
        even = math.ceil(self.steps * (fineness * stops[-1]) ** 0.5 - 1e-9)
        gaps = (after - before for before, after in pairwise([0, *stops]))
        crowded = sum(gap * even < 0.5 * stops[-1] for gap in gaps)
        return min(max(even + crowded, len(stops)), MAX_STEPS)

    def time(self, spacing: float) -> dict[str, Any]:
        return {"spacing": "a"}

    def tuned(self, spacing: float) -> dict[str, Any]:
        """Sharpening undoes CIC and makes up for the long steps, but overshoots if coarse."""
        return {"sharpen": round(max(1.5 * min(USUAL_SPACING / spacing, 1) ** 1.7, 0.2), 3)}


_SHEET = {"assignment": "pcs", "gradient": "spectral", "interlace": 1}
_RUNGS = {"substeps": 8, "rungs": 3}
_TOO_COLD = "1 to 10% high in redshift space at k = 0.5, as its small halos are too cold"
PresetName = Literal["nbody", "pm", "fast", "balanced-v2", "precise-v2", "balanced", "precise"]
PRESETS: dict[str, Preset] = {
    "nbody": CurrentPreset(
        method="p3m",
        steps=27,
        reach=(1.0, 1.0),
        finer=0.8,
        coarser=0.45,
        early=_SHEET | {"steps": "first", "assignment": "tsc", "resample": 3},
        late={"substeps": 2, "shell_kicks": 8, "lattice_boost": LATTICE_BOOST, "poisson": "sweep"},
    ),
    "pm": CurrentPreset(
        method="pm",
        steps=20,
        reach=(1.5, 1.0),
        finer=1.55,
        coarser=0.65,
        finest=0.5,
        early={"steps": "first", "assignment": "pcs", "resample": 1, "interlace": 2},
        late={"sharpen": 0.03, "sharpen_halos": 1.7, "poisson": "sweep"},
    ),
    "fast": EarlierPreset(
        method="pm",
        steps=9,
        early={"assignment": "tsc", "gradient": "fd4", "interlace": 1},
        late={"substeps": 1},
        error="5 to 6% high in P(k) at k = 0.5 for z = 1 to 2, and jumps with sigma8",
    ),
    "balanced": EarlierPreset(
        method="p3m", steps=32, early=_SHEET, late={"substeps": 2}, error=_TOO_COLD
    ),
    "precise": EarlierPreset(
        method="p3m", steps=40, early=_SHEET, late={"substeps": 4}, error=_TOO_COLD
    ),
    "balanced-v2": EarlierPreset(
        method="p3m",
        steps=16,
        early=_SHEET | {"until": 0.33},
        late=_RUNGS | {"collapsed": 28.0, "eta": 0.12},
        error=_TOO_COLD,
        crossing=True,
    ),
    "precise-v2": EarlierPreset(
        method="p3m",
        steps=22,
        early=_SHEET | {"until": 0.3},
        late=_RUNGS | {"eta": 0.085},
        error=_TOO_COLD,
    ),
}


def _early_values(preset: Preset, side: int, given: dict[str, Any]) -> dict[str, Any]:
    """The keys of [force.early]. A preset's own number of copies goes with its own mesh."""
    early = dict(preset.early)
    resample = early.get("resample")
    if resample == 3 and "force.early.mesh" in given:
        del early["resample"]
    elif resample and given.get("force.early.resample", resample) == resample:
        # Without the sheet, a finer mesh would see the lattice. With it, two must fit into one 2N.
        early["mesh"] = side if resample == 1 else side * resample // 2
    if "force.early.until" in given:
        early.pop("steps", None)
    return early


def preset_values(
    name: str, side: int, spacing: float, stops: list[float], given: dict[str, Any]
) -> dict[str, Any]:
    """A preset's values by dotted key, for side³ particles that are `spacing` Mpc/h apart.

    `stops` are the scale factors that must end a step, and `given` are the user's own values.
    """
    preset = PRESETS[name]
    method = given.get("force.late.method", preset.method)
    time = {"integrator": "bullfrog", "steps": preset.step_count(spacing, stops)}
    early = _early_values(preset, side, given)
    late = preset.late | preset.tuned(spacing)
    if given.get("force.late.rungs", 1) > 1:
        late.pop("shell_kicks", None)
    if any(f"force.late.{key}" in given for key in NOT_FOR_SWEEPS) or method != preset.method:
        late.pop("poisson", None)
    late = {key: value for key, value in late.items() if key in FORCES[method].declared_keys()}
    tables = {"time": time | preset.time(spacing), "force.early": early}
    tables["force.late"] = late | {"method": method}
    return {f"{table}.{key}": v for table, values in tables.items() for key, v in values.items()}
