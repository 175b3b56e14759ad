"""The halos, their abundance and their clustering. A box without any gives empty tables."""

from pathlib import Path

import numpy as np

from ..analysis.plots import plot_mass_function
from ..analysis.spectra import Bias, bias, multipoles
from ..files.results import format_multipoles, format_table
from ..halos.abundance import mass_function
from ..halos.groups import Groups
from ..parallel.sizes import Memory, Sizes
from .product import MESH, OutputTime, Product, spectrum_memory

HALO_BYTES = 104
IN_HALOS = 0.6  # the most of the particles that halos are expected to hold
LINKING = ("halos.linking_length", "halos.min_members")
NOTHING = np.zeros(0)
NO_BIAS = Bias(NOTHING, NOTHING, NOTHING, np.nan)


class HaloFile(Product):
    name = "halos_{}.hdf5"
    keys = (*LINKING, "halos.member_ids")
    switches = ("output.halos",)

    def memory(self, sizes: Sizes) -> Memory:
        settings = self.config.halos
        ids = 80 * IN_HALOS * sizes.particles * settings.member_ids
        halos = 4 * HALO_BYTES * self._halos_a_particle() * sizes.particles
        return Memory(Groups.memory(sizes, settings.linking_length) + ids + halos)

    def disk(self) -> int:
        ids = 8 * IN_HALOS * self.config.halos.member_ids
        return int((HALO_BYTES * self._halos_a_particle() + ids) * self.config.box.particles**3)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        now.halos.write(paths[0])

    def _halos_a_particle(self) -> float:
        least = self.config.halos.min_members
        return (0.1 + 0.5 / least) / least


class MassFunctionTable(Product):
    name = "mass_function_{}.txt"
    keys = LINKING
    switches = ("output.halos",)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        titles = "M [Msun/h]", "dn/dlnM [(h/Mpc)^3]", "halos"
        columns = dict(zip(titles, mass_function(now.halos)[:3], strict=True))
        text = format_table(f"Mass function at redshift z={now.state.redshift:.9g}", [], columns)
        now.on_root(lambda: paths[0].write_text(text))


class MassFunctionPlot(Product):
    name = "mass_function_{}.png"
    keys = LINKING
    switches = ("output.halos", "output.plots")

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        found, z = mass_function(now.halos), now.state.redshift
        now.on_root(lambda: plot_mass_function(paths[0], *found[:3], z))


class HaloMultipoles(Product):
    name = "halo_multipoles_{}.txt"
    keys = (*LINKING, MESH)
    switches = ("output.halos", "output.multipoles")

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, self.mesh)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        halos = now.halos
        with halos.team.timed("analysis"):
            poles = multipoles(halos, mesh=self.mesh) if halos.count else (*[NOTHING] * 5, np.inf)
        text = format_multipoles("Halo", poles, "z", halos.redshift)
        now.on_root(lambda: paths[0].write_text(text))


class HaloBias(Product):
    name = "halo_bias_{}.txt"
    keys = LINKING
    switches = ("output.halos", "output.power")

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, sizes.side, spectra=2)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        halos = now.halos
        with halos.team.timed("analysis"):
            found = bias(halos, now.state) if halos.count else NO_BIAS
        text = format_table(
            f"Halo bias at redshift z={halos.redshift:.9g}",
            [f"The cross power over the matter's. Its mean up to k = 0.1 h/Mpc: {found[3]:.4f}"],
            dict(zip(("k [h/Mpc]", "bias", "modes"), found[:3], strict=True)),
        )
        now.on_root(lambda: paths[0].write_text(text))
