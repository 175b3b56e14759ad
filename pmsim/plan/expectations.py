"""Tell what to expect of a run: its resolution, its usual k_max and a rough time."""

from ..config.presets import PRESETS, USUAL_SPACING
from ..cosmology.background import particle_mass
from .own_keys import of_own_keys
from .plan import Plan

CORE_SECONDS = 60e-9  # of one plain PM step, for each particle, on a recent CPU
GPU_IN_CORES = 130  # of those CPUs: what one H100 is worth in a large run
# The time of a run with trees, over that without. The GPU's is estimated from the host's share.
TREES_COST = {"cpu": 1.4, "gpu": 10.0}
TIMED_SPACING = 0.5  # Mpc/h: the finest for which the cost of pairs is known
CROWDING = 0.7  # the power of 1/spacing with which that cost grows below the usual spacing
TESTED_SPACINGS = (1.0, 100.0)  # Mpc/h


def expectations(plan: Plan, ranks: int) -> list[str]:
    """The lines of `pmsim check` on what the run resolves, and how long it takes on `ranks`."""
    box = plan.config.box
    mass = particle_mass(plan.cosmology.background, box.spacing)
    return [
        f"particle mass: {mass:.3g} Msun/h, and {50 * mass:.3g} for a halo of 50 particles",
        f"Nyquist wave number: {box.nyquist:.3g} h/Mpc, at a spacing of {box.spacing:.3g} Mpc/h",
        f"usual accuracy: {_usual_accuracy(plan)}. `pmsim accuracy` tests this run itself",
        f"rough time: {_rough_time(plan, ranks)}",
    ]


def trust(plan: Plan) -> list[str]:
    """The lines at the end of a run on how far its results can be trusted."""
    config = plan.config
    if not trusted_k_max(plan):
        return ["accuracy: not known for these settings. `pmsim accuracy` measures it"]
    lines = [f"usual accuracy: {_usual_accuracy(plan)}. `pmsim accuracy` tests this run itself"]
    has_own_halos = any(map(config.is_given, ("halos.linking_length", "halos.correct_masses")))
    if (config.output.halos or config.lightcone.halos) and not has_own_halos:
        mass = particle_mass(plan.cosmology.background, config.box.spacing)
        lines.append(
            f"halos: counts are usually within 6% above {20 * mass:.2g} Msun/h, or 20 particles"
        )
    return lines


def trusted_k_max(plan: Plan) -> tuple[float, float] | None:
    """The per cent within which a preset's P(k) usually is, and the k in h/Mpc up to which."""
    config = plan.config
    preset = PRESETS.get(config.preset)
    if not preset or of_own_keys(config, plan.start, plan.steps):
        return None
    return preset.accuracy[0], preset.accuracy[1] / config.box.spacing


def _usual_accuracy(plan: Plan) -> str:
    config = plan.config
    preset = PRESETS.get(config.preset)
    if not preset:
        return 'stated only for the presets "nbody" and "pm"'
    spacing = config.box.spacing
    real, redshift = (
        f"within {tolerance:g}% up to k = {per_spacing / spacing:.2g} h/Mpc"
        for tolerance, per_spacing in (preset.accuracy, preset.redshift_accuracy)
    )
    words = f"P(k) {real}, and in redshift space {redshift}"
    words += ", compared with runs of more particles from z = 0 to 3"
    if not TESTED_SPACINGS[0] <= round(spacing, 1) <= TESTED_SPACINGS[1]:
        words += ", if scaled from the tested spacings of 1 to 100 Mpc/h"
    if any(key.startswith(("time.steps", "time.redshifts", "force.")) for key in config.given):
        words += ", with the preset's own steps and force"
    return words


def _rough_time(plan: Plan, ranks: int) -> str:
    cores = ranks * (plan.config.compute.threads or 1)
    where = f"{cores} core(s)"
    if plan.config.compute.device == "gpu":
        cores = ranks * GPU_IN_CORES
        where = f"{ranks} GPU(s) like the H100"
    seconds = CORE_SECONDS * sum(plan.costs) * plan.config.box.particles**3 / cores
    has_pairs = any(force.resolves_halos for force in plan.forces.values())
    if has_pairs:
        seconds *= max(USUAL_SPACING / max(plan.config.box.spacing, TIMED_SPACING), 1) ** CROWDING
    if plan.config.output.trees:
        seconds *= TREES_COST[plan.config.compute.device]
    words = f"{duration(seconds)} for the steps on {where}"
    if has_pairs and plan.config.box.spacing < TIMED_SPACING:
        words += ", or several times that, as dense halos slow so fine a run"
    else:
        words += ", to within a factor of 3"
    return words


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:,.0f} h"
