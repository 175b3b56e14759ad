"""The matter's power spectrum, in real and in redshift space."""

from pathlib import Path

from ..analysis.spectra import multipoles
from ..files.results import format_multipoles, format_power
from ..parallel.sizes import Memory, Sizes
from .product import MESH, OutputTime, Product, spectrum_memory


class PowerTable(Product):
    name = "power_{}.txt"
    keys = (MESH,)
    switches = ("output.power",)

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, self.mesh)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        text = format_power(*now.spectrum, now.state.redshift)
        now.on_root(lambda: paths[0].write_text(text))


class MultipoleTable(PowerTable):
    name = "multipoles_{}.txt"
    switches = ("output.multipoles",)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        with now.state.team.timed("analysis"):
            poles = multipoles(now.state, mesh=self.mesh)
        text = format_multipoles("Matter", poles, "z", now.state.redshift)
        now.on_root(lambda: paths[0].write_text(text))
