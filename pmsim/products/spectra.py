"""The matter's power spectrum, in real and in redshift space."""

from pathlib import Path

from ..analysis.spectra import multipoles
from ..io.results import format_multipoles, format_power
from ..parallel.sizes import Memory, Sizes
from .product import Moment, Product, spectrum_memory


class PowerTable(Product):
    name = "power_{}.txt"

    def is_wanted(self) -> bool:
        return self.output.power

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, self.mesh)

    def write(self, moment: Moment, paths: list[Path]) -> None:
        text = format_power(*moment.spectrum, moment.state.redshift)
        moment.on_root(lambda: paths[0].write_text(text))


class MultipoleTable(PowerTable):
    name = "multipoles_{}.txt"

    def is_wanted(self) -> bool:
        return self.output.multipoles

    def write(self, moment: Moment, paths: list[Path]) -> None:
        with moment.state.team.timed("analysis"):
            poles = multipoles(moment.state, mesh=self.mesh)
        text = format_multipoles("Matter", poles, "z", moment.state.redshift)
        moment.on_root(lambda: paths[0].write_text(text))
