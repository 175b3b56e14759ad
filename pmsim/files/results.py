"""Measured spectra as text tables that `numpy.loadtxt` reads."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..version import __version__

TABLE_VERSION = 1


def format_table(title: str, notes: Sequence[str], columns: dict[str, np.ndarray]) -> str:
    header = [f"{title} (pmsim {__version__}, table format {TABLE_VERSION})", *notes]
    lines = [f"# {line}" for line in (*header, "  ".join(columns))]
    for row in zip(*columns.values(), strict=True):
        lines.append("  ".join(f"{v}" if isinstance(v, np.integer) else f"{v:.9e}" for v in row))
    return "\n".join(lines) + "\n"


def read_table(path: Path) -> dict[str, np.ndarray]:
    """The columns that `format_table` wrote, by their titles without units."""
    lines = path.read_text().splitlines()
    titles = [line for line in lines if line.startswith("#")][-1][2:].split("  ")
    rows = [line.split() for line in lines if not line.startswith("#")]
    columns = np.array(rows, float).reshape(len(rows), len(titles)).T
    return {title.partition(" [")[0]: c for title, c in zip(titles, columns, strict=True)}


def format_power(
    k: np.ndarray,
    power: np.ndarray,
    modes: np.ndarray,
    shot_noise: float,
    redshift: float,
    what: str = "Matter",
) -> str:
    return format_table(
        f"{what} power spectrum at redshift z={redshift:.9g}",
        [f"Interlaced and deconvolved. Shot noise, not subtracted: {shot_noise:.9g} (Mpc/h)^3"],
        {"k [h/Mpc]": k, "P [(Mpc/h)^3]": power, "modes": modes},
    )


def format_multipoles(what: str, poles: Sequence[Any], axis: str, redshift: float) -> str:
    """`poles` are k, P0, P2, P4, modes and the shot noise."""
    titles = "k [h/Mpc]", *(f"P{n} [(Mpc/h)^3]" for n in (0, 2, 4)), "modes"
    return format_table(
        f"{what} multipoles at redshift z={redshift:.9g}",
        [f"In redshift space along {axis}. Shot noise, not subtracted: {poles[5]:.9g} (Mpc/h)^3"],
        dict(zip(titles, poles[:5], strict=True)),
    )
