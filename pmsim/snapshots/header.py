"""What a Gadget or SWIFT file says about itself, and the units that follow from all of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from ..cosmology.background import CRITICAL_DENSITY
from ..errors import InputError
from .format import KM_IN_CM, MASS_UNIT_IN_G, MPC_IN_CM, SNAPSHOT_VERSION

GROUPS = ("Header", "Parameters", "Cosmology", "Units")
SWIFT_LENGTH = "Unit length in cgs (U_L)"
SYNONYMS = {  # of pmsim's keys, in the order in which they are believed
    "h": ("h", "HubbleParam"),
    "omega_b": ("Omega_b", "OmegaBaryon"),
    "w0": ("w_0", "w0"),
    "wa": ("w_a", "wa"),
    "m_nu": ("m_nu",),
}


class Statements:
    """The attributes of a file, wherever they stand. Later groups overrule earlier ones."""

    def __init__(self, file: h5py.File) -> None:
        groups = [file[name] for name in GROUPS if name in file]
        self._found = {key: np.ravel(v) for group in groups for key, v in group.attrs.items()}
        if "Redshift" in (header := file["Header"].attrs):
            self._found["Redshift"] = np.ravel(header["Redshift"])
        # Gadget-4 also states its units on each dataset.
        if "to_cgs" in (units := getattr(file.get("PartType1/Coordinates"), "attrs", {})):
            self._found.setdefault("UnitLength_in_cm", np.ravel(units["to_cgs"]))

    def __getitem__(self, key: str) -> np.ndarray:
        return self._found[key]

    def get(self, *keys: str, default: Any = None) -> Any:
        """The first number of the first of these keys that is there."""
        return next((float(self._found[key][0]) for key in keys if key in self._found), default)

    def by_type(self, key: str) -> dict[int, Any]:
        """The entries of a header's array that are not zero."""
        return {n: value.item() for n, value in enumerate(self._found.get(key, ())) if value}

    @property
    def counts(self) -> dict[int, int]:
        """Of each particle type that is present."""
        low, high = self["NumPart_Total"], self.by_type("NumPart_Total_HighWord")
        totals = {n: int(count) | int(high.get(n, 0)) << 32 for n, count in enumerate(low)}
        return {n: count for n, count in totals.items() if count}


@dataclass
class Header:
    """The conclusions. `mpc`, `km_s` and `msun` take the file's numbers to Mpc/h, km/s, Msun/h."""

    a: float
    cosmology: dict[str, float]  # the keys of [cosmology] that are known
    stated: dict[str, float]  # those of them that the file itself gives
    mpc: float = 0.0
    km_s: float = 1.0
    msun: float = 1e10
    box_size: float = 0.0  # Mpc/h
    reason: str = ""  # for the unit of length
    warnings: list[str] = field(default_factory=list)


def interpret(says: Statements, name: str, mass: float, assumed: Mapping[str, float]) -> Header:
    """`mass` is that of all particles, in the file's unit, or 0 if unknown.

    `assumed` has keys of [cosmology], which count only where the file is silent.
    """
    if says.get("pmsim_snapshot_version", default=0) > SNAPSHOT_VERSION:
        raise InputError(f"{name} was written by a newer pmsim. Upgrade pmsim.")
    box = says["BoxSize"].astype(float)
    if not np.allclose(box, box[0], rtol=1e-6, atol=0):
        raise InputError(f"the box of {name} is no cube, and pmsim takes only cubes.")
    header = Header(_scale_factor(says), dict(assumed) | _cosmology(says), _cosmology(says))
    if not (0 < box[0] < math.inf and 0 < header.a <= 1):
        raise ValueError("its BoxSize or Redshift is impossible")
    if says.get(SWIFT_LENGTH):
        _swift_units(says, header, name)
    else:
        _gadget_units(says, header, name)
    if mass:
        _infer_length_unit(header, name, mass / box[0] ** 3)
    elif not header.mpc:
        header.mpc, header.reason = 1e-3, "Gadget's default"
        header.warnings.append(
            f"{name} states no unit of length and no masses, so its lengths are taken to be kpc/h. "
            "If they are not, add UnitLength_in_cm to its /Header."
        )
    header.box_size = float(box[0]) * header.mpc
    return header


def _scale_factor(says: Statements) -> float:
    redshift, a = says.get("Redshift"), says.get("Scale-factor", "Time")
    if redshift is None and a is None:
        raise KeyError("Redshift")
    return a if redshift is None else 1 / (1 + max(redshift, 0))


def _cosmology(says: Statements) -> dict[str, float]:
    known = {key: says.get(*names) for key, names in SYNONYMS.items()}
    omega_m = says.get("Omega0", "Omega_m")
    if omega_m is None and says.get("Omega_cdm"):
        omega_m = sum(says.get(key, default=0) for key in ("Omega_cdm", "Omega_b", "Omega_nu_0"))
    elif omega_m and says.get("Omega0") is None:  # SWIFT's leaves the neutrinos out
        omega_m += says.get("Omega_nu_0", default=0)
    if omega_m:
        known["omega_m"] = omega_m
        if (dark := says.get("OmegaLambda", "Omega_lambda")) is not None:
            known["omega_k"] = round(1 - omega_m - dark - says.get("Omega_r", default=0), 9)
    known["h"] = known["h"] or None
    if says.get("pmsim_snapshot_version"):  # which names only neutrinos that it has
        known["m_nu"] = known["m_nu"] or 0.0
    return {key: value for key, value in known.items() if value is not None}


def _swift_units(says: Statements, header: Header, name: str) -> None:
    if "h" not in header.cosmology:
        raise InputError(
            f"{name} has SWIFT's units, which are free of h, but it does not give h. Pass --h to "
            'the command, or cosmology={"h": ...} to open_snapshot.'
        )
    h, length = header.cosmology["h"], says.get(SWIFT_LENGTH)
    header.mpc, header.reason = _power_of_ten(length / MPC_IN_CM) * h, f"/Units, with h = {h:g}"
    header.km_s = _power_of_ten(length / says["Unit time in cgs (U_t)"][0] / KM_IN_CM)
    header.msun *= h * says.get("Unit mass in cgs (U_M)", default=MASS_UNIT_IN_G) / MASS_UNIT_IN_G


def _gadget_units(says: Statements, header: Header, name: str) -> None:
    """H₀ = Hubble·HubbleParam in the file's units, and its lengths hold 1/HubbleParam."""
    speed = _power_of_ten(says.get("UnitVelocity_in_cm_per_s", default=KM_IN_CM) / KM_IN_CM)
    header.km_s = math.sqrt(header.a) * speed
    header.msun *= says.get("UnitMass_in_g", default=MASS_UNIT_IN_G) / MASS_UNIT_IN_G
    header.mpc = _power_of_ten(says.get("UnitLength_in_cm", default=0) / MPC_IN_CM)
    header.reason = "UnitLength_in_cm"
    if not (mpc := _power_of_ten(says.get("Hubble", default=0) * speed / 100)):
        return
    factor = mpc / (header.mpc or 10 ** math.ceil(math.log10(mpc) - 0.2))
    if not 0.1 <= factor <= 1.6:
        header.warnings.append(f"{name} has a Hubble that does not fit its units, and is ignored")
    elif factor != 1 or not header.mpc:
        header.mpc, header.msun, header.reason = mpc, header.msun * factor, "Hubble and HubbleParam"
        header.cosmology["h"] = header.stated["h"] = factor * header.cosmology.get("h", 1)


def _infer_length_unit(header: Header, name: str, density: float) -> None:
    """The mean density, in the file's units, settles an unknown unit and checks a stated one."""
    omega_m, h = header.cosmology.get("omega_m"), header.cosmology.get("h", 1)
    cubed = density * header.msun / (1e10 * CRITICAL_DENSITY * (omega_m or 0.3))  # of the unit
    if not header.mpc:
        header.mpc = 1e3 ** round(math.log10(cubed) / 9)
        header.reason = "the particles' masses"
    share = cubed / header.mpc**3
    if omega_m and abs(h - 1) > 0.1 and math.isclose(share, h**2, rel_tol=0.005):
        header.mpc, header.msun = header.mpc * h, header.msun * h
        header.reason += ", and masses that are free of h"
    elif not 1e-4 < share < 1e4:
        raise InputError(
            f"by {header.reason}, the particles of {name} have {share:.2g} times the mean density "
            "of matter. Correct the units in its header."
        )
    elif not (0.7 < share < 1.1 if omega_m else 0.1 < share < 5):
        header.warnings.append(
            f"the particles of {name} have {share:.2g} times the mean density of matter. Check the "
            "units and Omega0 in its header."
        )


def _power_of_ten(unit: float) -> float:
    """Codes differ in the last digits of a parsec."""
    nearest = 10.0 ** round(math.log10(unit)) if unit > 0 else 0.0
    return nearest if math.isclose(unit, nearest, rel_tol=1e-3) else float(unit)
