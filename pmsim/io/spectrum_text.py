"""Measured spectra as text tables that `numpy.loadtxt` reads."""

from collections.abc import Sequence

import numpy as np

from ..version import __version__

TABLE_VERSION = 1


def format_table(title: str, notes: Sequence[str], columns: dict[str, np.ndarray]) -> str:
    header = [f"{title} (pmsim {__version__}, table format {TABLE_VERSION})", *notes]
    lines = [f"# {line}" for line in (*header, "  ".join(columns))]
    for row in zip(*columns.values(), strict=True):
        lines.append("  ".join(f"{v}" if isinstance(v, np.integer) else f"{v:.9e}" for v in row))
    return "\n".join(lines) + "\n"


def format_power(
    k: np.ndarray, power: np.ndarray, modes: np.ndarray, shot_noise: float, redshift: float
) -> str:
    return format_table(
        f"Matter power spectrum at redshift z={redshift:.9g}",
        [f"Interlaced and deconvolved. Shot noise, not subtracted: {shot_noise:.9g} (Mpc/h)^3"],
        {"k [h/Mpc]": k, "P [(Mpc/h)^3]": power, "modes": modes},
    )
