"""The linear spectrum that a configuration asks for."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ..config.cosmology import OF_THE_AMPLITUDE, Cosmology, dotted
from ..config.defaults import DEFAULT_SIGMA8
from ..config.roles import Role
from ..config.schema import Resolved
from ..config.tables import Initial
from ..cosmology.background import Background
from ..cosmology.linear_power import (
    Spectrum,
    camb_table,
    eisenstein_hu,
    interpolated,
    large_scale_transfer,
    per_unit_A_s,
    running,
    scaled,
    sigma8,
    with_neutrinos,
)
from ..diagnostics import Diagnostics
from ..errors import InputError
from ..files.columns import Columns, Unclear
from ..files.numpy_table import sampled, table_of, without_units
from ..files.paths import expanded
from ..parallel.communicator import Communicator
from .plausible import fault_of_small_scales, fault_of_units
from .table import SpectrumTable, read_columns, spectrum_in

PLAUSIBLE_SIGMA8 = (0.3, 2.0)
AMPLITUDE = dotted(OF_THE_AMPLITUDE)
TILT = dotted(Cosmology.keys_with(Role.TILT))
LAYOUT = tuple(
    f"initial.spectrum_{key}" for key in ("redshift", "format", "columns", "units", "header")
)


class Source(NamedTuple):
    """A table as it was read."""

    name: str  # for messages
    file_name: str
    columns: Columns
    layout: Initial


class Linear(NamedTuple):
    """Linear theory at z = 0."""

    spectrum: Spectrum  # of the matter that clusters
    sigma8: float  # with the massive neutrinos, where their spectrum is known
    A_s: float | None  # if it is known
    keys: tuple[str, ...] = ("initial.spectrum", *TILT, *AMPLITUDE)  # that it came from
    source: Source | None = None
    follows_A_s: bool = True  # not so a table with an amplitude of its own


def linear_theory(
    config: Resolved, comm: Communicator, diagnostics: Diagnostics, given: Any = None
) -> Linear:
    """The run's linear spectrum.

    `given` is a script's table or function, which takes the place of initial.spectrum.
    """
    cosmology = config.cosmology
    name = config.initial.spectrum
    if given is not None or config.initial.has_table:
        source = given if isinstance(given, Source) else comm.on_root(lambda: _read(config, given))
        table = comm.on_root(lambda: _table_in(source, config))
        keys = ["initial.spectrum" if given is None else "spectrum", *LAYOUT, *AMPLITUDE]
        if cosmology.f_nl or not table.has_amplitude:
            keys += TILT
        if source is not given:  # which was checked when it was read
            diagnostics.faults += [f"{source.name} {fault}" for fault in _faults(table, config)]
        linear = _from_table(config, table, source.name, diagnostics)
        return linear._replace(keys=tuple(keys), source=source)
    if name == "camb":
        shape = cosmology.omega_b, cosmology.h, cosmology.n_s, _k_range(config)[1]
        k, *tables = comm.on_root(lambda: camb_table(cosmology.background, *shape))
        cold, total = (interpolated(k, power) for power in tables)
        linear = _normalised(cold, total, cosmology, cosmology.sigma8)
    else:
        linear = _from_fit(cosmology)
    diagnostics.notes.append(f"spectrum: {name}, sigma8 = {linear.sigma8:.4f}")
    return linear


@lru_cache(maxsize=4)  # for a suite of seeds
def _from_fit(cosmology: Cosmology) -> Linear:
    if cosmology.m_nu:
        raise InputError(
            'Eisenstein and Hu\'s fit has no massive neutrinos. Set initial.spectrum to "camb" or '
            "to a table, or remove cosmology.m_nu."
        )
    shape = _fit(cosmology.background, cosmology.omega_b, cosmology.h, cosmology.n_s)
    return _normalised(shape, shape, cosmology, cosmology.sigma8)


@lru_cache(maxsize=4)  # for a sampler of the amplitude
def _fit(background: Background, omega_b: float, h: float, n_s: float) -> Spectrum:
    unit = per_unit_A_s(n_s, h) * large_scale_transfer(background) ** 2
    return scaled(eisenstein_hu(background.omega_m, omega_b, h, n_s), unit)


def _normalised(
    cold: Spectrum, total: Spectrum, cosmology: Cosmology, target: float | None
) -> Linear:
    """Linear theory from two spectra that are P/A_s, and have no running yet."""
    cold = running(cold, cosmology.alpha_s, cosmology.h)
    own = sigma8(running(total, cosmology.alpha_s, cosmology.h))
    A_s = cosmology.A_s or ((target or DEFAULT_SIGMA8) / own) ** 2
    return Linear(scaled(cold, A_s), own * A_s**0.5, A_s)


def _k_range(config: Resolved) -> tuple[float, float]:
    fundamental = 2 * math.pi / config.box.size
    half = config.box.particles // 2
    corner = math.sqrt(3) * (half - 1)  # the Nyquist planes are empty
    return fundamental, fundamental * (half if config.initial.cutoff == "sphere" else corner)


def _read(config: Resolved, given: Any) -> Source:
    initial = config.initial
    name = "the given spectrum"
    try:
        if given is None:
            name = f"the spectrum table {initial.spectrum}"
            path = expanded(initial.spectrum, "initial.spectrum")
            return Source(name, path.name, read_columns(path), initial)
        if callable(given):
            initial = initial.model_copy(update={"spectrum_format": "power"})
            return Source(name, "", sampled(given, *_k_range(config)), initial)
        given, is_converted = without_units(given, config.cosmology.h)
        initial = initial.model_copy(update={"spectrum_units": "h/mpc"} if is_converted else {})
        return Source(name, "", table_of(given), initial)
    except Unclear as problem:
        raise InputError(f"{name} {problem}") from None


def _table_in(source: Source, config: Resolved) -> SpectrumTable:
    try:
        return spectrum_in(source.columns, source.file_name, source.layout, config.cosmology)
    except Unclear as problem:
        raise InputError(f"{source.name} {problem}") from None


def _faults(table: SpectrumTable, config: Resolved) -> list[str]:
    """What shows that a table is not what it is taken for, unless the user vouches for it."""
    numbers = table.k, table.power, config.cosmology
    faults = []
    if table.has_amplitude and not config.is_given("cosmology.sigma8"):
        faults.append(table.header.fault_of_its_name(table.redshift))
    if config.initial.spectrum_check and not table.header.states_units:
        faults.append(fault_of_units(*numbers))
    if config.initial.spectrum_check and table.has_amplitude:
        faults.append(fault_of_small_scales(*numbers))
    return [fault for fault in faults if fault]


def _from_table(
    config: Resolved, table: SpectrumTable, name: str, diagnostics: Diagnostics
) -> Linear:
    cosmology = config.cosmology
    header = table.header
    target = cosmology.sigma8 if config.is_given("cosmology.sigma8") else None
    _check_coverage(config, table, name)
    to_today = cosmology.background.growth(1 / (1 + table.redshift)).D ** -2
    if table.has_amplitude:
        spectrum = scaled(interpolated(table.k, table.power), to_today)
        linear = _with_own_amplitude(config, table, spectrum, target, name, diagnostics)
    else:
        unit = to_today * table.transfer_unit * per_unit_A_s(cosmology.n_s, cosmology.h)
        cold = scaled(interpolated(table.k, table.power), unit)
        total = with_neutrinos(cold, cosmology.background, cosmology.m_nu)
        if table.total is not None:
            total = scaled(interpolated(table.k, table.total), unit)
        elif cosmology.m_nu and not cosmology.A_s:
            diagnostics.warnings.append(
                f"{name} has no column with the neutrinos, so a fit gives their part of sigma8, "
                "to about 0.3%. Add the total, or use cosmology.A_s"
            )
        linear = _with_primordial_amplitude(config, cold, total, target, name, diagnostics)
    if target and (table.k[0] > 0.02 or table.k[-1] < 1):
        diagnostics.warnings.append(
            f"cosmology.sigma8 rests on an extrapolation: {name} should cover 0.02 to 1 h/Mpc"
        )
    for key, ours in (
        ("h", cosmology.h),
        ("omega_m", cosmology.omega_m),
        ("sigma8", linear.sigma8),
    ):
        if not (key == "sigma8" and (target or table.redshift)):
            header.compare(key, ours)
    diagnostics.warnings += [f"{name} {warning}" for warning in header.warnings]
    diagnostics.notes.append(
        f"spectrum: {name.removeprefix('the spectrum table ')}, format {table.format}, redshift "
        f"z = {table.redshift:g}, sigma8 = {linear.sigma8:.4f} "
        f"({'from the table' if table.has_amplitude and not target else 'normalised'})"
    )
    diagnostics.digests["initial.spectrum"] = _digest(table)
    return linear


def _with_own_amplitude(
    config: Resolved,
    table: SpectrumTable,
    spectrum: Spectrum,
    target: float | None,
    name: str,
    diagnostics: Diagnostics,
) -> Linear:
    own = sigma8(spectrum)
    A_s = config.cosmology.A_s
    if table.total is not None:
        own *= sigma8(interpolated(table.k, table.total)) / sigma8(
            interpolated(table.k, table.power)
        )
    elif target and config.cosmology.m_nu:
        diagnostics.warnings.append(
            f"cosmology.sigma8 is taken as that of cold matter and baryons, as {name} has no "
            "other. For that of all matter, give a transfer function, or P_m beside P_cb"
        )
    if bool(A_s) != bool(config.cosmology.f_nl):
        raise InputError(
            f"{name} has an amplitude of its own, but not the A_s that it was made with. So "
            "cosmology.f_nl needs that A_s, and without f_nl it must be left out; use sigma8 to "
            "scale the table."
        )
    if not PLAUSIBLE_SIGMA8[0] < own < PLAUSIBLE_SIGMA8[1]:
        problem = f"{name}, taken to be at z = {table.redshift:g}, gives an implausible sigma8 = "
        problem += f"{own:.3g}"
        if target is None or not 0 < own < math.inf:
            raise InputError(
                f"{problem}. Set initial.spectrum_redshift to the table's redshift, or "
                "cosmology.sigma8 to normalise it."
            )
        diagnostics.warnings.append(f"{problem}, so only its shape is used; see spectrum_redshift")
    spectrum = scaled(spectrum, (target / own) ** 2) if target else spectrum
    return Linear(spectrum, target or own, A_s, follows_A_s=False)


def _with_primordial_amplitude(
    config: Resolved,
    cold: Spectrum,
    total: Spectrum,
    target: float | None,
    name: str,
    diagnostics: Diagnostics,
) -> Linear:
    cosmology = config.cosmology
    linear = _normalised(cold, total, cosmology, target)
    if (cosmology.A_s or cosmology.f_nl) and not 0.3 < sigma8(total) * 2.1e-9**0.5 < 2:
        raise InputError(
            f"{name} is not normalised as CAMB and CLASS do it, so it cannot serve cosmology.A_s "
            "or f_nl. Check initial.spectrum_redshift, or use cosmology.sigma8."
        )
    if not (target or cosmology.A_s):
        diagnostics.warnings.append(
            f"a transfer function has no amplitude, so cosmology.sigma8 = {DEFAULT_SIGMA8} is used"
        )
    return linear


def _digest(table: SpectrumTable) -> str:
    """Rounded, because the last bit of a power or logarithm may differ between machines."""
    values = np.log([table.k, table.power]).astype(np.float32)
    return xxhash.xxh3_64_hexdigest(values.data, round(table.redshift * 1e6))


def _check_coverage(config: Resolved, table: SpectrumTable, name: str) -> None:
    low, high = _k_range(config)
    if table.k[0] > 1.001 * low or table.k[-1] < 0.999 * high:
        raise InputError(
            f"{name} covers k = {table.k[0]:.3g} to {table.k[-1]:.3g} h/Mpc, but the box needs "
            f"{low:.3g} to {high:.3g}. Give initial.spectrum a wider k range, or change box.size "
            "or box.particles."
        )
