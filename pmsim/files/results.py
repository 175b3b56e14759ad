"""Measured spectra as text tables that `numpy.loadtxt` reads."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..version import __version__

TABLE_VERSION = 1
DRAWN_BY = "drawn by pmsim"  # in the metadata of each picture
SHOT_NOISE = "Shot noise, not subtracted:"
COLD_MATTER = "the cold matter (CDM and baryons), without the massive neutrinos"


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


def stated_in(path: Path, words: str) -> np.ndarray:
    """The number that follows these words in a table's header, or NaN if it lacks them."""
    found = re.search(rf"(?m)^#.*{re.escape(words)} (\S+)", path.read_text())
    return np.array(float(found[1]) if found else np.nan)


def origin_notes(origin: Mapping[str, Any]) -> list[str]:
    """The header's line on the preset, the force and the particle mass, where they are known."""
    words = {
        "preset": "preset {}",
        "force": "force {}",
        "particle_mass": "particle mass {:.9g} Msun/h",
    }
    known = [form.format(origin[name]) for name, form in words.items() if name in origin]
    return [f"From a run with: {', '.join(known)}"] if known else []


def matter_notes(m_nu: float) -> list[str]:
    """The header's line that says which matter is measured, if there is more than one kind."""
    return [f"Of {COLD_MATTER}."] if m_nu else []


def format_power(
    spectrum: Sequence[Any], what: str, redshift: float, notes: Sequence[str] = ()
) -> str:
    """The table of a `PowerSpectrum`. `what` is "Matter" or "Halo"."""
    k, power, modes, shot_noise = spectrum
    return format_table(
        f"{what} power spectrum at redshift z={redshift:.9g}",
        [f"Interlaced and deconvolved. {SHOT_NOISE} {shot_noise:.9g} (Mpc/h)^3", *notes],
        {"k [h/Mpc]": k, "P [(Mpc/h)^3]": power, "modes": modes},
    )


def format_multipoles(
    poles: Sequence[Any], what: str, axis: str, redshift: float, notes: Sequence[str] = ()
) -> str:
    """The table of `Multipoles`: k, P0, P2, P4, modes and the shot noise."""
    *columns, shot_noise = poles
    titles = ["k [h/Mpc]", *(f"P{n} [(Mpc/h)^3]" for n in (0, 2, 4)), "modes"]
    return format_table(
        f"{what} multipoles at redshift z={redshift:.9g}",
        [f"In redshift space along {axis}. {SHOT_NOISE} {shot_noise:.9g} (Mpc/h)^3", *notes],
        dict(zip(titles, columns, strict=True)),
    )
