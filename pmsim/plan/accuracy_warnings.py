"""Find settings that would spoil the results. Refuse defaults, and warn of the user's own."""

from collections.abc import Sequence

from ..config.presets import PRESETS, SERVED_SIGMA8
from ..config.schema import Resolved
from ..diagnostics import Diagnostics
from ..force import FORCES
from ..initial.from_snapshot import FromSnapshot
from ..initial.start import Start
from ..stepping.schedule import Step
from .own_keys import of_own_keys
from .times import early_growth, long_steps

FIRST_HALOS = 0.5  # the rms linear density from which the velocities' correction matters
FAINTEST = 3e-4  # the rms density at a kick, below which single precision costs over 0.3% of P


def accuracy_warnings(config: Resolved, start: Start, steps: Sequence[Step]) -> Diagnostics:
    found = Diagnostics(warnings=of_long_steps(config, start, steps) + _of_amplitude(config, start))
    found.warnings += of_own_keys(config, start, steps)
    is_chosen = config.is_given("compute.precision")
    (found.warnings if is_chosen else found.faults).extend(_of_precision(config, start, steps))
    found.faults += _of_corrected_velocities(config, start, steps)
    return found


def of_long_steps(
    config: Resolved, start: Start, steps: Sequence[Step], steps_done: int = 0
) -> list[str]:
    """A warning if the outputs leave too long a step among those that are still to come."""
    ends = [step.a for step in steps]
    found = long_steps(config, start.a, ends, early_growth(config, start.rms))
    found = [step for step in found if step.end in ends[steps_done:]]
    if not found:
        return []
    worst = max(found, key=lambda step: step.excess)
    remedy = "Raise time.steps" if config.is_given("time.steps") else "A new run would divide it"
    return [
        f"the outputs take up so many steps that the long step to z = {1 / worst.end - 1:.3g} is "
        f"{worst.excess:.1f} times what it would be without them, which makes P(k) too low from "
        f"there on. {remedy}"
    ]


def _of_precision(config: Resolved, start: Start, steps: Sequence[Step]) -> list[str]:
    """The rounding of the mean density is a force too, and a kick divides that by D."""
    if config.compute.precision == "double" or not start.rms:
        return []
    faint = [step for step in steps if start.rms < FAINTEST * step.kick]
    if not faint:
        return []
    return [
        f"in the step to z = {faint[-1].redshift:.4g} the density varies by only "
        f"{start.rms * faint[-1].D_middle:.1g}, so rounding in single precision spoils P(k), also "
        'at later times. Set compute.precision = "double", or let no output or step come so early'
    ]


def _of_corrected_velocities(config: Resolved, start: Start, steps: Sequence[Step]) -> list[str]:
    """A mesh force cannot hold halos together if they have the random motions that it lacks."""
    if not (steps and isinstance(start, FromSnapshot) and "heated_mesh" in start.files.of_the_run):
        return []
    has_halos = start.rms * config.cosmology.background.growth(start.a).D > FIRST_HALOS
    if FORCES[config.force.late.method].resolves_halos or not has_halos:
        return []
    return [
        f"the snapshot {start.files.name} has corrected velocities, with which a mesh force would "
        "lose its halos. Resume its run with a lower time.z_end, or write it anew with "
        "output.correct_velocities = false"
    ]


def _of_amplitude(config: Resolved, start: Start) -> list[str]:
    low, high = SERVED_SIGMA8
    if config.preset not in PRESETS or low <= round(start.sigma8, 6) <= high:
        return []
    if start.sigma8 < low and not start.follows_spectrum:  # a given field may well be a faint one
        return []
    side = "above" if start.sigma8 > high else "below"
    return [
        f"the presets serve amplitudes from sigma8 = {low} to {high}, and this run's is {side} "
        "that. Check its results against a run with more time.steps and more particles"
    ]
