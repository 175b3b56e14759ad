"""What each preset puts into [time] and [force]. docs/validation.md shows what they achieve."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from ..force import FORCES
from ..force.lattice_growth import LATTICE_BOOST
from ..force.p3m import CROWDED, SOFTENING
from ..force.springs import LATTICE_PATTERN
from ..stepping.schedule import with_first
from .values import MAX_STEPS

USUAL_SPACING = 2.0  # Mpc/h
SERVED_SIGMA8 = (0.5, 1.2)  # the amplitudes for which the presets' steps and forces are made
FIRST_END = 0.066  # of the first step, in a: the rms density is then about 0.2 at the usual spacing
COARSEST = 8.0  # Mpc/h: a wider spacing gets no fewer steps
LINEAR_TODAY = 32.0  # Mpc/h: the spacing at which today's rms density is under 0.5
SLACK = 0.15  # of a step: no step is added for so small a remainder before an output
LONGEST_OWN = 1.3  # times the usual step: no outputs make a preset's own steps longer than this
CIC_LOSS = 0.82  # the sharpening that makes good what CIC and fd4 take from the force
WINDOW_ORDERS = {"ngp": 1, "cic": 2, "tsc": 3, "pcs": 4}
STANDARD_LINK = 0.2  # the linking length of friends of friends, in spacings
SHARPENED_LINK = 0.18  # for pm, whose puffy halos would be linked with their small neighbours
NOT_FOR_SWEEPS = ("assignment", "gradient", "deconvolve", "split")  # if given, FFTs are the default


@dataclass(frozen=True)
class Preset:
    """A tuned method, whose steps follow the spacing and the outputs, and not the cosmology."""

    method: str  # of the late force
    steps: float  # from a = 0 to 1, at the usual spacing
    early: dict[str, Any]
    late: dict[str, Any]  # for a method that reads these keys
    accuracy: tuple[float, float]  # P(k) is within so many per cent, up to this k·d
    redshift_accuracy: tuple[float, float]  # and so is the monopole in redshift space
    finer: float  # the power of 1/spacing with which the steps grow on finer lattices
    coarser: float  # and the same on coarser ones
    finest: float = 0.2  # the spacing, in Mpc/h, below which they grow no more

    def steps_per_unit_a(self, spacing: float) -> float:
        fineness = USUAL_SPACING / min(max(spacing, self.finest), COARSEST)
        return self.steps * fineness ** (self.finer if fineness > 1 else self.coarser)

    def step_count(self, spacing: float, stops: list[float]) -> int:
        """The steps of a run in which these scale factors, ascending, must each end one."""
        per_unit_a = self.steps_per_unit_a(spacing)
        first, stops = with_first(0.0, 1 / (1 + first_redshift(spacing)), stops)
        count = 0
        for before, after in pairwise([0.0, *stops]):
            wanted = math.ceil((after - before) * per_unit_a - SLACK) if after > first else 1
            count += max(wanted, 1)
        return min(count, MAX_STEPS)

    def softening(self, spacing: float, longest: float = 0.0) -> float:
        """The softening in Mpc/h, if a step spans at most `longest` in a.

        Steps that are longer than the preset's own cannot follow so sharp a force, so the softening
        grows in proportion to them.
        """
        stretch = longest * self.steps_per_unit_a(spacing) / LONGEST_OWN
        return float(f"{SOFTENING * spacing * max(stretch, 1):.4g}")

    def tuned(self, spacing: float) -> dict[str, Any]:
        """The keys of [force.late] that follow the spacing."""
        values: dict[str, Any] = {"softening": self.softening(spacing)}
        if self.method == "p3m" and spacing < CROWDED:  # a tree has no inner force
            values |= {"substeps": 4, "shell_kicks": 0}
        return values


def first_redshift(spacing: float) -> float:
    """The end of the first step. The rms density on the lattice goes about as spacing^−0.42."""
    first = FIRST_END * min(spacing / USUAL_SPACING, 8) ** 0.42
    return float(f"{1 / first - 1:.3g}")


def end_of_linear_growth(spacing: float) -> float:
    """The redshift until which particles stay near their sites. Then a goes about as the spacing.

    There CIC's kink makes the late force of "pm" too strong, so the early force serves instead.
    """
    return float(f"{max(LINEAR_TODAY / spacing - 1, 0):.3g}")


PresetName = Literal["nbody", "pm", "paper"]
PRESETS = {  # "paper" is not among them: it fills nothing, and so leaves the tables' defaults
    "nbody": Preset(
        method="p3m",
        steps=27,
        accuracy=(1.0, 1.0),
        redshift_accuracy=(2.0, 0.6),
        finer=0.8,
        coarser=0.45,
        early={
            "steps": "first",
            "assignment": "pcs",  # with TSC, each step's force is too strong by (kd)²/108
            "resample": 3,
            "interlace": 1,
            "gradient": "spectral",
        },
        late={
            "substeps": 2,
            "shell_kicks": 8,
            "lattice_boost": LATTICE_BOOST,
            "lattice_pattern": LATTICE_PATTERN,
            "poisson": "sweep",
        },
    ),
    "pm": Preset(
        method="pm",
        steps=20,
        accuracy=(2.5, 1.0),
        redshift_accuracy=(2.0, 0.6),
        finer=1.55,
        coarser=0.65,
        finest=0.5,
        early={"steps": "first", "assignment": "pcs", "resample": 1, "interlace": 2},
        late={"sharpen": 0.03, "sharpen_halos": 1.7, "lattice_pattern": 0.115, "poisson": "sweep"},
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


def _sharpening(own: dict[str, Any], side: int, given: dict[str, Any]) -> dict[str, float]:
    """The sharpening for the user's mesh and window. A preset's `own` is for CIC on 2N cells.

    That already weakens long waves by about as much as the lattice strengthens them. What another
    mesh or window takes off beyond that is given back.
    """
    fineness = min(given.get("force.late.mesh", 2 * side) / (2 * side), 1) ** 2
    wider = WINDOW_ORDERS[given.get("force.late.assignment", "cic")] - 2
    sharpen = max(own["sharpen"] + CIC_LOSS * (1 - fineness + wider / 2), 0)
    if given.get("force.late.deconvolve"):
        sharpen = 0.0
    return {
        "sharpen": round(sharpen, 3),
        "sharpen_halos": round(own["sharpen_halos"] * fineness, 3),
    }


def preset_values(
    name: str, side: int, spacing: float, stops: list[float], given: dict[str, Any]
) -> dict[str, Any]:
    """A preset's values by dotted key, for side³ particles that are `spacing` Mpc/h apart.

    `stops` are the scale factors that must end a step, and `given` are the user's own values.
    """
    preset = PRESETS[name]
    method = given.get("force.late.method", preset.method)
    time = {"integrator": "bullfrog", "steps": preset.step_count(spacing, stops)}
    time |= {"spacing": "equal", "z_first": first_redshift(spacing)}
    early = _early_values(preset, side, given)
    late = preset.late | preset.tuned(spacing)
    if method == preset.method == "pm":
        late |= _sharpening(late, side, given)
    is_coarse = method == "pm" and spacing > 2 * USUAL_SPACING
    early["z_end"] = end_of_linear_growth(spacing) if is_coarse else first_redshift(spacing)
    if any(f"force.late.{key}" in given for key in NOT_FOR_SWEEPS) or method != preset.method:
        late.pop("poisson", None)
    late = {key: value for key, value in late.items() if key in FORCES[method].declared_keys()}
    tables = {"time": time, "force.early": early}
    tables["force"] = {"neutrinos": True}
    tables["output"] = {"correct_velocities": method == "pm"}
    tables["force.late"] = late | {"method": method}
    return {f"{table}.{key}": v for table, values in tables.items() for key, v in values.items()}
