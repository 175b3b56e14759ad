"""Work out a snapshot's time, cosmology and units from its attributes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..cosmology.background import CRITICAL_DENSITY, NEUTRINO_EV
from ..errors import InputError
from .attributes import Attributes
from .format import KM_IN_CM, MASS_UNIT_IN_G, MPC_IN_CM, SNAPSHOT_VERSION

SWIFT_LENGTH = "Unit length in cgs (U_L)"
GIZMO_LENGTH = "UnitLength_In_CGS"
SYNONYMS = {  # of pmsim's keys, in the order in which they are believed
    "h": ("h", "HubbleParam"),
    "omega_b": ("Omega_b", "OmegaBaryon", "Omega_Baryon"),
    "w0": ("w_0", "w0"),
    "wa": ("w_a", "wa"),
}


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


def interpret(says: Attributes, name: str, mass: float, assumed: Mapping[str, float]) -> Header:
    """Work out a snapshot's units and cosmology.

    `mass` is that of all particles, in the file's unit, or 0 if unknown.

    `assumed` has keys of [cosmology], which count only where the file is silent.
    """
    if says.get("pmsim_snapshot_version", default=0) > SNAPSHOT_VERSION:
        raise InputError(f"{name} was written by a newer pmsim. Upgrade pmsim.")
    box = says["BoxSize"].astype(float)
    says.get("BoxSize")  # which notes a conflict
    if not np.allclose(box, box[0], rtol=1e-6, atol=0):
        raise InputError(f"the box of {name} is no cube, and pmsim takes only cubes.")
    header = Header(_scale_factor(says), dict(assumed) | _cosmology(says), _cosmology(says))
    if not (0 < box[0] < math.inf and 0 < header.a < math.inf):
        raise ValueError("its BoxSize or Redshift is impossible")
    if says.get(SWIFT_LENGTH):
        _swift_units(says, header, name)
    elif says.get(GIZMO_LENGTH):
        _gizmo_units(says, header)
    else:
        _gadget_units(says, header, name)
    if mass:
        _infer_length_unit(header, name, mass / box[0] ** 3)
    elif not header.mpc:
        header.mpc = 1e-3
        header.reason = "Gadget's default"
        header.warnings.append(
            f"{name} states no unit of length and no masses, so its lengths are taken to be kpc/h. "
            "If they are not, add UnitLength_in_cm to its /Header."
        )
    header.box_size = float(box[0]) * header.mpc
    header.warnings += [f"{name} has {both}. The first is used" for both in says.conflicts]
    return header


def _scale_factor(says: Attributes) -> float:
    """Gadget's Time is the scale factor in a cosmological run, and SWIFT's never is."""
    redshift = says.get("Redshift")
    a = says.get("Scale-factor", "ExpansionFactor")
    is_comoving = says.get("ComovingIntegrationOn", default=SWIFT_LENGTH not in says)
    if a is None and (is_comoving or redshift is None):
        a = says.get("Time")
    if redshift is None and a is None:
        raise KeyError("Redshift")
    if redshift is None:
        return a
    stated = 1.0 if -1e-6 < redshift < 0 else 1 / (1 + redshift)
    if not a or math.isclose(a, stated, rel_tol=1e-3):
        return stated
    both = [f"the scale factor {a:g}", f"Redshift = {redshift:g}"]
    is_unset = redshift == 0 and a < 1  # as in many initial conditions
    says.conflicts[", but ".join(both if is_unset else both[::-1])] = None
    return a if is_unset else stated


def _cosmology(says: Attributes) -> dict[str, float]:
    known = {key: says.get(*names) for key, names in SYNONYMS.items()}
    known["h"] = known["h"] or None
    neutrinos = says.get("Omega_nu_0", "OmegaNu")
    omega_m = says.get("Omega0", "Omega_Matter")
    if omega_m is None:  # SWIFT's leaves the neutrinos out
        cold = says.get("Omega_m")
        if not cold and says.get("Omega_cdm"):
            cold = (says.get("Omega_cdm") or 0) + (known["omega_b"] or 0)
        if cold:
            omega_m = cold + (neutrinos or 0)
    if omega_m:
        known["omega_m"] = omega_m
        dark = says.get("OmegaLambda", "Omega_lambda", "Omega_Lambda")
        if dark is not None:
            radiation = says.get("Omega_r", "Omega_Radiation", default=0)
            known["omega_k"] = round(1 - omega_m - dark - radiation, 9)
    known["m_nu"] = _neutrino_mass(says, neutrinos, known["h"])
    return {key: value for key, value in known.items() if value is not None}


def _neutrino_mass(says: Attributes, density: float | None, h: float | None) -> float | None:
    """Summed, in eV. pmsim's own files name only the neutrinos that they have."""
    mass = says.get("m_nu", default=0.0 if "pmsim_snapshot_version" in says else None)
    if mass is None and "M_nu_eV" in says:
        mass = float(np.sum(says["M_nu_eV"] * says.array("deg_nu", 1)))
    implied = None if density is None or not h else density * NEUTRINO_EV * h**2
    if mass and implied is not None and not math.isclose(mass, implied, rel_tol=0.05):
        says.conflicts[f"neutrinos of {mass:g} eV, but a density of them for {implied:.3g} eV"] = (
            None
        )
    return implied if mass is None else mass


def _swift_units(says: Attributes, header: Header, name: str) -> None:
    if "h" not in header.cosmology:
        raise InputError(
            f"{name} has SWIFT's units, which are free of h, but it does not give h. Pass --h to "
            'the command, or cosmology={"h": ...} to open_snapshot.'
        )
    h = header.cosmology["h"]
    length = says.get(SWIFT_LENGTH)
    header.mpc = _power_of_ten(length / MPC_IN_CM) * h
    header.reason = f"/Units, with h = {h:g}"
    header.km_s = _power_of_ten(length / says["Unit time in cgs (U_t)"][0] / KM_IN_CM)
    header.msun *= h * says.get("Unit mass in cgs (U_M)", default=MASS_UNIT_IN_G) / MASS_UNIT_IN_G


def _gizmo_units(says: Attributes, header: Header) -> None:
    """Gadget's, but stated with h divided out."""
    h = header.cosmology.get("h", 1)
    header.mpc = _power_of_ten(says.get(GIZMO_LENGTH) * h / MPC_IN_CM)
    header.reason = GIZMO_LENGTH
    speed = _power_of_ten(says.get("UnitVelocity_In_CGS", default=KM_IN_CM) / KM_IN_CM)
    header.km_s = math.sqrt(header.a) * speed
    header.msun *= h * says.get("UnitMass_In_CGS", default=MASS_UNIT_IN_G / h) / MASS_UNIT_IN_G


def _gadget_units(says: Attributes, header: Header, name: str) -> None:
    """H₀ = Hubble·HubbleParam in the file's units, and its lengths hold 1/HubbleParam."""
    speed = _power_of_ten(says.get("UnitVelocity_in_cm_per_s", default=KM_IN_CM) / KM_IN_CM)
    header.km_s = math.sqrt(header.a) * speed
    header.msun *= says.get("UnitMass_in_g", default=MASS_UNIT_IN_G) / MASS_UNIT_IN_G
    header.mpc = _power_of_ten(says.get("UnitLength_in_cm", default=0) / MPC_IN_CM)
    header.reason = "UnitLength_in_cm"
    mpc = _power_of_ten(says.get("Hubble", default=0) * speed / 100)
    if not mpc:
        return
    factor = mpc / (header.mpc or 10 ** math.ceil(math.log10(mpc) - 0.2))
    if not 0.1 <= factor <= 1.6:
        header.warnings.append(f"{name} has a Hubble that does not fit its units, and is ignored")
    elif factor != 1 or not header.mpc:
        header.mpc = mpc
        header.msun = header.msun * factor
        header.reason = "Hubble and HubbleParam"
        header.cosmology["h"] = factor * header.cosmology.get("h", 1)
        header.stated["h"] = header.cosmology["h"]


def _infer_length_unit(header: Header, name: str, density: float) -> None:
    """The mean density, in the file's units, settles an unknown unit and checks a stated one."""
    omega_m = header.cosmology.get("omega_m")
    h = header.cosmology.get("h", 1)
    cubed = density * header.msun / (1e10 * CRITICAL_DENSITY * (omega_m or 0.3))  # of the unit
    is_stated = bool(header.mpc)
    if not is_stated:
        header.mpc = 1e3 ** round(math.log10(cubed) / 9)
        header.reason = "the particles' masses"
    share = cubed / header.mpc**3
    may_lack_h = not is_stated or header.reason == "UnitLength_in_cm"
    if may_lack_h and omega_m and abs(h - 1) > 0.1 and math.isclose(share, h**2, rel_tol=0.005):
        if is_stated:
            header.warnings.append(
                f"the particles of {name} have h² times the mean density, so its units are taken "
                "to be free of h. If it holds only a part of them, scale up their masses"
            )
        header.mpc = header.mpc * h
        header.msun = header.msun * h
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
