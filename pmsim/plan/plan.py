"""Joins the checked inputs and the schedule into the plan of a run."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import instance, real_array
from ..config.schema import Config
from ..cosmology.background import Background
from ..errors import InputError
from ..files.paths import expanded
from ..initial.linear import expected_rms
from ..io.fields import Field, split_path
from ..io.shared import require_same_files
from ..io.snapshot import require_one_species
from ..io.snapshot_reader import SnapshotFiles
from ..parallel.communicator import Communicator
from ..stepping.schedule import Step, plan_steps
from .findings import Findings
from .forces import check_force, describe_force, softening_for
from .lightcone import check_lightcone
from .spectrum import Linear, linear_theory
from .times import output_times, step_times, steps_before

SHAPING_GROWTH = ("omega_k", "w0", "wa", "m_nu")  # beside omega_m
SAFE_RMS = 0.2  # below this rms, a Gaussian linear field has no peak that folds the sheet


@dataclass(frozen=True)
class Plan:
    config: Config  # completed
    background: Background
    linear: Linear
    density: Field | None
    noise: Field | None
    snapshot: SnapshotFiles | None
    start: float  # the first scale factor
    steps: list[Step]
    outputs: list[int]  # for each output, the number of steps before it
    findings: Findings
    rms: float  # of the linear density today
    unfolded_until: float  # the growth factor up to which the sheet cannot have folded

    @property
    def stages(self) -> list[str]:
        """The stages of the force that some step uses."""
        return sorted({step.stage for step in self.steps})


def make_plan(
    config: Config,
    comm: Communicator,
    density: np.ndarray | None = None,
    noise: np.ndarray | None = None,
    spectrum: Any = None,
    expects_white_noise: bool = True,
) -> Plan:
    """Check all inputs. Arrays take the place of the files of the same name."""
    config, findings = config.completed(), Findings()
    box, initial, background = config.box, config.initial, config.cosmology.background
    if density is not None and noise is not None:
        raise InputError("noise and density exclude each other. Pass only one.")
    linear = linear_theory(config, comm, findings, spectrum)
    if spectrum is not None and not config.is_given("cosmology.sigma8"):
        config = config.deriving({"cosmology.sigma8": None})
    rms = expected_rms(linear.spectrum, box.particles, box.size, initial.cutoff)
    density_field = noise_field = snapshot = None
    start = 0.0
    if initial.method == "snapshot":
        snapshot = _snapshot(config, comm, findings)
        start = snapshot.a
    elif density is not None or (initial.density and noise is None):
        density_field, rms = _field(config, "density", density, comm, findings)
    elif noise is not None or initial.noise:
        noise_field, found = _field(config, "noise", noise, comm, findings)
        if expects_white_noise and not 0.8 < found < 1.25:
            findings.warnings.append(
                f"initial.noise has an rms of {found:.3g}, where unit white noise has 1"
            )
    if initial.method == "lpt":
        start = 1 / (1 + (initial.redshift or 0))

    times = output_times(config, start)
    ends = step_times(config, background, start, times)
    early_steps = config.force.early.steps
    steps = plan_steps(background, start, ends, config.time.integrator, early_steps, rms)
    outputs = steps_before(times, ends)
    config = _with_softenings(config, start, steps)
    is_gaussian = not (snapshot or density_field or noise_field)
    plan = Plan(
        config,
        background,
        linear,
        density_field,
        noise_field,
        snapshot,
        start,
        steps,
        outputs,
        findings,
        rms,
        unfolded_until=SAFE_RMS / rms if is_gaussian else 0.0,
    )
    time, preset = config.time, f'preset "{config.preset}": ' if config.preset else "time: "
    spacing = "as listed" if time.redshifts else f"even in {time.spacing}"
    findings.notes.append(f"{preset}{len(steps)} {time.integrator} steps, {spacing}")
    for name in plan.stages:
        stage = getattr(config.force, name)
        findings.notes.append(describe_force(name, stage, box))
        findings.warnings += check_force(name, stage, box, config.compute.precision)
    if config.lightcone.z_max:
        check_lightcone(config, start, findings)
    if config.output.files > box.particles**3:
        raise InputError("output.files exceeds the number of particles. Lower it.")
    return plan


def check_ranks(config: Config, ranks: int) -> None:
    if ranks > (planes := config.box.particles):
        raise InputError(
            f"{ranks} ranks are more than the {planes} planes of the lattice. Use at most {planes} "
            "ranks, with more threads each, or raise box.particles."
        )


def _with_softenings(config: Config, start: float, steps: list[Step]) -> Config:
    spans, values = np.diff([start, *(step.a for step in steps)]), {}
    for name, stage in config.force:
        mine = [span for span, step in zip(spans, steps, strict=True) if step.stage == name]
        if mine and stage.method == "p3m" and stage.softening is None:
            values[f"force.{name}.softening"] = softening_for(stage, config.box, max(mine))
    return config.deriving(values)


def _field(
    config: Config, kind: str, array: np.ndarray | None, comm: Communicator, findings: Findings
) -> tuple[Field, float]:
    initial, key = config.initial, f"initial.{kind}"
    source = str(expanded(getattr(initial, kind), key)) if array is None else _as_field(kind, array)
    field = Field(key, source, config.box.particles, initial.field_order)
    if isinstance(source, str):
        require_same_files(comm, [comm.on_root(lambda: split_path(source)[0])])
    rms, findings.digests[key] = field.survey(comm)
    findings.notes.append(f"{key}: rms = {rms:.4g}")
    if kind == "density" and config.cosmology.f_nl:
        raise InputError(f"{key} is used as it is. Remove cosmology.f_nl, or give noise instead.")
    if kind == "density" and (initial.fixed or initial.inverted or initial.cutoff != "cube"):
        findings.warnings.append(f"{key} is used as it is: fixed, inverted and cutoff do not apply")
    return field, rms


def _as_field(kind: str, array: Any) -> np.ndarray:
    instance(kind, array, object if hasattr(array, "__array__") else list, "an (N, N, N) array")
    return real_array(kind, array) if isinstance(array, list) else np.asarray(array)


def _snapshot(config: Config, comm: Communicator, findings: Findings) -> SnapshotFiles:
    box, cosmology = config.box, config.cosmology
    path = expanded(config.initial.snapshot, "initial.snapshot")
    snapshot = comm.on_root(lambda: SnapshotFiles(path, cosmology.model_dump(exclude_none=True)))
    require_same_files(comm, snapshot.paths)
    require_one_species(snapshot)
    stated = snapshot.header.cosmology
    for key, ours, theirs, tolerance in (
        ("box.particles", box.particles, snapshot.count ** (1 / 3), 1e-14 * box.particles),
        ("box.size", box.size, snapshot.box_size, 1e-6 * box.size),
        ("cosmology.omega_m", cosmology.omega_m, stated["omega_m"], 1e-3 * cosmology.omega_m),
        *((f"cosmology.{k}", getattr(cosmology, k), stated[k], 2e-3) for k in SHAPING_GROWTH),
    ):
        if abs(ours - theirs) > tolerance:
            raise InputError(
                f"{key} = {ours:g}, but the snapshot {snapshot.name} has {theirs:.10g}. Make them "
                "agree."
            )
    if not math.isclose(cosmology.h, stated["h"], rel_tol=1e-3):
        findings.warnings.append(
            f"cosmology.h = {cosmology.h:g} goes into the outputs, but the snapshot has "
            f"{stated['h']:g}. Make them agree."
        )
    findings.digests["initial.snapshot"] = snapshot.digest(comm)
    findings.notes.append(str(snapshot))
    findings.warnings += snapshot.header.warnings
    return snapshot
