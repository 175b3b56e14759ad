"""Find which keys a run reads, from those that its start, forces and products declare."""

from collections.abc import Collection, Iterable

from ..config.cosmology import Cosmology, dotted
from ..config.dotted_keys import flatten, nested
from ..config.roles import Role
from ..config.schema import Config, Origin
from ..initial.start import Arguments
from .plan import Plan, force_of

BACKGROUND = dotted(Cosmology.keys_with(Role.BACKGROUND))
PHYSICS = ("box.size", "box.particles", "initial.method", *BACKGROUND)
HARMLESS = ("version", "preset", "output.directory", "output.redshifts", "checkpoint.keep")
COMPUTE = ("compute.device", "compute.precision", "compute.fft", "compute.threads")
OF_DEVICE = {"cpu": "compute.fft_library", "gpu": "compute.cuda_aware_mpi"}
SWITCHES = {  # the keys that end the early stage, by force.early.steps
    "auto": {"force.early.until"},
    "first": {"time.z_first", "force.early.z_end"},
}


def physics_keys(plan: Plan, stages: Collection[str]) -> set[str]:
    """The keys that decide, beside the schedule, where steps of these stages take the particles."""
    keys = {*PHYSICS, *plan.start.keys}
    for stage in stages:
        keys |= {f"force.{stage}.{key}" for key in ("method", *force_of(plan.config, stage).keys)}
    if plan.config.cosmology.m_nu:
        keys.add("force.neutrinos")
    if stages:
        keys |= {"time.integrator", "force.early.steps"}
        keys |= SWITCHES.get(plan.config.force.early.steps, set())
    return keys


def schedule_keys(plan: Plan) -> set[str]:
    time = plan.config.time
    if time.redshifts:
        return {"time.redshifts"}
    keys = ["redshifts", "z_end"]
    if plan.steps:
        keys += ["steps", "spacing"]
    if time.spacing == "equal" or (time.spacing == "log-a" and not plan.start.a):
        keys.append("z_first")
    return {f"time.{key}" for key in keys}


def unused_keys(plan: Plan, also_read: Iterable[str]) -> list[str]:
    """The keys that the user set to something other than their default, and that nothing reads."""
    config = plan.config
    given = plan.config.given
    read = {*HARMLESS, *COMPUTE, OF_DEVICE[config.compute.device], *also_read}
    read |= physics_keys(plan, plan.forces) | schedule_keys(plan)
    # To switch an output off is never in vain.
    read |= {k for k, v in given.items() if k.startswith("output.") and v in (False, "none")}
    if any(map(plan.heated_mesh, plan.steps)):
        read.add("output.correct_velocities")
    if "initial.spectrum_format" in read:
        read.add("initial.spectrum_check")
    if "lightcone.z_max" in read:
        read.add("lightcone.maps")
    unread = [key for key in config.flat if config.is_given(key) and key not in read]
    if not unread:
        return []
    without = Config(**nested({key: given[key] for key in given if key not in unread}))
    defaults = flatten(without.model_dump()), without.completed().flat
    return [key for key in unread if all(given[key] != values[key] for values in defaults)]


def unused_warnings(plan: Plan, arguments: Arguments, also_read: Iterable[str]) -> list[str]:
    """A warning that lists the settings which nothing reads, if there are any."""
    excused = Origin.UNUSED, Origin.MIGRATED
    names = [key for key in unused_keys(plan, also_read) if plan.config.origin(key) not in excused]
    passed = (
        name for name in ("density", "noise", "spectrum") if getattr(arguments, name) is not None
    )
    names += [f"the argument {name}=" for name in passed if name not in plan.start.keys]
    warning = (
        f"these settings have no effect, as this run's start, forces and outputs do not read them: "
        f"{', '.join(names)}. Remove them, or choose what reads them"
    )
    return [warning] if names else []
