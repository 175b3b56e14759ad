"""The matter's power spectrum, in real and in redshift space."""

from pathlib import Path

import numpy as np

from ..analysis.measured_power import multipoles
from ..files.results import (
    SHOT_NOISE,
    format_multipoles,
    format_power,
    matter_notes,
    read_table,
    stated_in,
)
from ..mesh.sizes import Memory, Sizes
from .product import MESH, VELOCITIES, OutputTime, Product, Stacked, spectrum_memory


class PowerTable(Product):
    name = "power_{}.txt"
    keys: tuple[str, ...] = (MESH,)
    switches = ("output.power",)

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, self.mesh)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        notes = matter_notes(self.config.cosmology.m_nu) + now.notes
        text = format_power(now.spectrum, "Matter", now.state.redshift, notes)
        now.on_root(lambda: paths[0].write_text(text))

    @classmethod
    def for_suite(cls, path: Path) -> dict[str, Stacked]:
        table = read_table(path)
        return _shared(path, table) | {"power": Stacked(table["P"])}


class MultipoleTable(PowerTable):
    name = "multipoles_{}.txt"
    keys = (MESH, VELOCITIES)
    switches = ("output.multipoles",)

    def memory(self, sizes: Sizes) -> Memory:
        return self.memory_of_velocities(sizes, super().memory(sizes), components=1)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        with now.state.team.timed("analysis"):
            poles = multipoles(now.state, mesh=self.mesh)
        notes = matter_notes(self.config.cosmology.m_nu) + now.notes
        text = format_multipoles(poles, "Matter", "z", now.state.redshift, notes=notes)
        now.on_root(lambda: paths[0].write_text(text))

    @classmethod
    def for_suite(cls, path: Path) -> dict[str, Stacked]:
        table = read_table(path)
        return _shared(path, table) | {"multipoles": poles_in(table)}


def poles_in(table: dict[str, np.ndarray]) -> Stacked:
    return Stacked(np.array([table[f"P{n}"] for n in (0, 2, 4)]))


def _shared(path: Path, table: dict[str, np.ndarray]) -> dict[str, Stacked]:
    """What the spectra of all outputs have in common."""
    return {
        "k": Stacked(table["k"], is_axis=True),
        "modes": Stacked(table["modes"].astype(np.int64), padding=0, is_axis=True),
        "shot_noise": Stacked(stated_in(path, SHOT_NOISE), is_axis=True),
    }
