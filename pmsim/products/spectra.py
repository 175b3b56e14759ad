"""The matter's power spectrum, in real and in redshift space."""

from pathlib import Path

import numpy as np

from ..analysis.spectra import multipoles
from ..files.results import format_multipoles, format_power, read_table
from ..parallel.sizes import Memory, Sizes
from .product import MESH, OutputTime, Product, Stacked, spectrum_memory


class PowerTable(Product):
    name = "power_{}.txt"
    keys = (MESH,)
    switches = ("output.power",)

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, self.mesh)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        text = format_power(*now.spectrum, now.state.redshift)
        now.on_root(lambda: paths[0].write_text(text))

    @classmethod
    def for_suite(cls, path: Path) -> dict[str, Stacked]:
        table = read_table(path)
        return _shells(table) | {"power": Stacked(table["P"])}


class MultipoleTable(PowerTable):
    name = "multipoles_{}.txt"
    switches = ("output.multipoles",)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        with now.state.team.timed("analysis"):
            poles = multipoles(now.state, mesh=self.mesh)
        text = format_multipoles("Matter", poles, "z", now.state.redshift)
        now.on_root(lambda: paths[0].write_text(text))

    @classmethod
    def for_suite(cls, path: Path) -> dict[str, Stacked]:
        table = read_table(path)
        return _shells(table) | {"multipoles": poles_in(table)}


def poles_in(table: dict[str, np.ndarray]) -> Stacked:
    return Stacked(np.array([table[f"P{n}"] for n in (0, 2, 4)]))


def _shells(table: dict[str, np.ndarray]) -> dict[str, Stacked]:
    modes = Stacked(table["modes"].astype(np.int64), 0, is_axis=True)
    return {"k": Stacked(table["k"], is_axis=True), "modes": modes}
