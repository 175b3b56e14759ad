"""The defaults that depend on other keys: those of a preset, of a force, and the rest."""

from collections.abc import Collection, Mapping
from typing import Any

from ..force import FORCES
from .dotted_keys import flatten
from .presets import PRESETS, SHARPENED_LINK, STANDARD_LINK, preset_values
from .values import BUILT_IN_SPECTRA

DEFAULT_SIGMA8 = 0.8


def implied_values(plain: Mapping[str, Any], given: Collection[str]) -> dict[str, Any]:
    """The defaults, by dotted key.

    `plain` holds every key: the user's values, and else the table's defaults.
    """
    side = plain["box.particles"]
    size = plain["box.size"]
    ends = plain["time.redshifts"]
    end = ends[-1] if ends else plain["time.z_end"]
    wanted = plain["output.redshifts"]
    outputs = tuple(sorted({end} if wanted is None else {*wanted}, reverse=True))
    found: dict[str, Any] = {}

    def fill(defaults: Mapping[str, Any]) -> None:
        found.update({k: v for k, v in defaults.items() if k not in given or plain[k] is None})

    if plain["preset"] in PRESETS:
        own = {key: plain[key] for key in given if plain[key] is not None}
        stops = sorted(1 / (1 + z) for z in {end, *outputs})
        fill(preset_values(plain["preset"], side, spacing=size / side, stops=stops, given=own))
    for table in ("force.early.", "force.late."):
        force = FORCES[found.get(f"{table}method", plain[f"{table}method"])]
        mesh = plain[f"{table}mesh"] or 2 * side
        defaults = {"mesh": mesh} | ({} if "resample" in force.declared_keys() else {"resample": 1})
        defaults |= force.defaults(side, size, mesh)
        fill({key: value for key, value in flatten(defaults, table).items() if key not in found})
    is_sharpened = (dict(plain) | found)["force.late.sharpen_halos"] > 0
    fill({"halos.linking_length": SHARPENED_LINK if is_sharpened else STANDARD_LINK})
    if plain["initial.spectrum"] in BUILT_IN_SPECTRA and not plain["cosmology.A_s"]:
        fill({"cosmology.sigma8": DEFAULT_SIGMA8})
    found["output.redshifts"] = outputs
    return found | ({"time.steps": len(ends), "time.z_end": end} if ends else {})
