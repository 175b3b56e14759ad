"""Whether the lightcone that a configuration asks for can work."""

from ..config.schema import Config
from ..errors import InputError
from ..lightcone.cone import Cone
from .findings import Findings

MOST_REPLICAS = 100_000
MOST_PIXELS = 2**35  # in all shells together


def check_lightcone(config: Config, start: float, findings: Findings) -> None:
    """`start` is the run's first scale factor."""
    cone, settings = Cone(config), config.lightcone
    if config.cosmology.omega_k:
        raise InputError(
            "a lightcone needs a flat universe. Remove cosmology.omega_k or [lightcone]."
        )
    if config.time.last_redshift > 0 or start > cone.first_a * (1 + 1e-9):
        raise InputError(
            f"the lightcone needs a run from lightcone.z_max = {settings.z_max:g} down to z = 0. "
            "Start earlier, lower z_max, or set time.z_end = 0."
        )
    if cone.replicas > MOST_REPLICAS:
        raise InputError(
            f"the lightcone is {cone.depth:,.0f} Mpc/h deep and would hold {cone.replicas:,.0f} "
            f"replicas of the box, beyond the limit of {MOST_REPLICAS:,}. Lower lightcone.z_max, "
            "or raise box.size."
        )
    if cone.pixels * settings.shells > MOST_PIXELS:
        raise InputError(
            f"the lightcone would have {cone.pixels * settings.shells:,} pixels, beyond the limit "
            f"of {MOST_PIXELS:,}. Lower lightcone.nside or lightcone.shells."
        )
    images = cone.replicas * config.box.particles**3
    findings.notes.append(
        f"lightcone: {settings.shells} shells to {cone.depth:,.0f} Mpc/h, {images:.3g} crossings"
    )
    if cone.depth > config.box.size:
        findings.warnings.append(
            f"the lightcone is {cone.depth:,.0f} Mpc/h deep, more than the box, so structures "
            "repeat along the box's axes. Raise box.size, or lower lightcone.z_max"
        )
