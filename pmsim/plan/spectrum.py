"""The linear spectrum that a configuration asks for."""

import math
from pathlib import Path

import numpy as np
import xxhash

from ..config.schema import DEFAULT_SIGMA8, Config
from ..cosmology.background import Background
from ..cosmology.spectrum import (
    Spectrum,
    camb_table,
    eisenstein_hu,
    interpolated,
    normalised,
    scaled,
    sigma8,
)
from ..errors import InputError
from ..io.spectrum_table import SpectrumTable, read_spectrum_table
from ..parallel.communicator import Communicator
from .findings import Findings

PLAUSIBLE_SIGMA8 = (0.3, 2.0)


def linear_spectrum(
    config: Config, background: Background, comm: Communicator, findings: Findings
) -> Spectrum:
    """P(k) at z = 0."""
    cosmology, name = config.cosmology, config.initial.spectrum
    if config.initial.has_table:
        return _from_table(config, background, comm.on_root(lambda: _read(config)), findings)
    shape = cosmology.omega_b, cosmology.h, cosmology.n_s
    if name == "camb":
        k_max = _k_range(config)[1]
        spectrum = interpolated(*comm.on_root(lambda: camb_table(background, *shape, k_max)))
    else:
        spectrum = eisenstein_hu(cosmology.omega_m, *shape)
    target = cosmology.sigma8 or DEFAULT_SIGMA8
    findings.notes.append(f"spectrum: {name}, sigma8 = {target:.4f}")
    return normalised(spectrum, target)


def _k_range(config: Config) -> tuple[float, float]:
    fundamental, half = 2 * math.pi / config.box.size, config.box.particles // 2
    corner = math.sqrt(3) * (half - 1)  # the Nyquist planes are empty
    return fundamental, fundamental * (half if config.initial.cutoff == "sphere" else corner)


def _read(config: Config) -> SpectrumTable:
    cosmology, initial = config.cosmology, config.initial
    return read_spectrum_table(
        Path(initial.spectrum),
        n_s=cosmology.n_s,
        h=cosmology.h,
        baryon_fraction=cosmology.omega_b / cosmology.omega_m,
        format=initial.spectrum_format,
        columns=initial.spectrum_columns,
        units=initial.spectrum_units,
    )


def _from_table(
    config: Config, background: Background, table: SpectrumTable, findings: Findings
) -> Spectrum:
    name, target = f"the spectrum table {config.initial.spectrum}", config.cosmology.sigma8
    _check_coverage(config, table, name)
    redshift = _redshift(config, table, name)
    growth = background.growth(1 / (1 + redshift)).D
    spectrum = scaled(interpolated(table.k, table.power), growth**-2)
    own = sigma8(spectrum)
    findings.warnings += [f"the header of {name} {doubt}" for doubt in table.doubts]

    if not table.has_amplitude and target is None:
        target = DEFAULT_SIGMA8
        findings.warnings.append(
            f"a transfer function has no amplitude, so cosmology.sigma8 is taken to be {target}"
        )
    if table.has_amplitude and not PLAUSIBLE_SIGMA8[0] < own < PLAUSIBLE_SIGMA8[1]:
        doubt = f"{name}, taken to be at z = {redshift:g}, gives an implausible sigma8 = {own:.3g}"
        if target is None:
            raise InputError(
                f"{doubt}. Set initial.spectrum_redshift to the table's redshift, or "
                "cosmology.sigma8 to normalise it."
            )
        findings.warnings.append(f"{doubt}, so only its shape is used; see spectrum_redshift")
    if target and (table.k[0] > 0.02 or table.k[-1] < 1):
        findings.warnings.append(
            f"cosmology.sigma8 rests on an extrapolation: {name} should cover 0.02 to 1 h/Mpc"
        )
    findings.notes.append(
        f"spectrum: {config.initial.spectrum}, format {table.format}, redshift z = {redshift:g}, "
        f"sigma8 = {target or own:.4f} ({'normalised' if target else 'from the table'})"
    )
    # Rounded, because the last bit of a power or logarithm may differ between machines.
    values = np.log([table.k, table.power]).astype(np.float32)
    findings.digests["initial.spectrum"] = xxhash.xxh3_64_hexdigest(
        values.data, round(redshift * 1e6)
    )
    return normalised(spectrum, target) if target else spectrum


def _check_coverage(config: Config, table: SpectrumTable, name: str) -> None:
    low, high = _k_range(config)
    if table.k[0] > 1.001 * low or table.k[-1] < 0.999 * high:
        raise InputError(
            f"{name} covers k = {table.k[0]:.3g} to {table.k[-1]:.3g} h/Mpc, but the box needs "
            f"{low:.3g} to {high:.3g}. Give initial.spectrum a wider k range, or change box.size "
            "or box.particles."
        )


def _redshift(config: Config, table: SpectrumTable, name: str) -> float:
    given = config.initial.spectrum_redshift
    stated = table.redshift if config.initial.spectrum_header else None
    if given is None or stated is None:
        return given or stated or 0.0
    if not math.isclose(1 + given, 1 + stated, rel_tol=1e-3):
        raise InputError(
            f"the header of {name} says redshift z = {stated:g}, but initial.spectrum_redshift = "
            f"{given:g}. Correct that key, or set initial.spectrum_header = false if the header "
            "is wrong."
        )
    return given
