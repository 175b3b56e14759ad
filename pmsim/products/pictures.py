"""Pictures of the matter."""

from pathlib import Path

from ..analysis.density import density_slice
from ..analysis.plots import LARGEST_PICTURE, SLICE_THICKNESS, plot_power, plot_slice
from ..mesh.sizes import Memory, Sizes
from ..plan.expectations import trusted_k_max
from .product import MESH, OutputTime, Product, spectrum_memory


class PowerPlot(Product):
    name = "power_{}.png"
    keys = (MESH,)
    switches = ("output.plots",)

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, self.mesh)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        measured = now.spectrum
        has_theory = self.plan.start.follows_spectrum
        linear = self.plan.linear_power(measured.k, now.state.a) if has_theory else None
        what = (
            "Power spectrum of the cold matter" if self.config.cosmology.m_nu else "Power spectrum"
        )
        title = f"{what} at redshift {now.state.redshift:.3g}"
        nyquist = self.config.box.nyquist
        trusted = trusted_k_max(self.plan)
        now.on_root(
            lambda: plot_power(
                paths[0], measured, linear, nyquist=nyquist, title=title, trusted=trusted
            )
        )


class SlicePlot(Product):
    name = "density_{}.png"
    keys = (MESH,)
    switches = ("output.plots",)

    def memory(self, sizes: Sizes) -> Memory:
        return sizes.on_device(sizes.mesh(min(self.mesh, LARGEST_PICTURE), 1))

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        state = now.state
        # While the lattice still shows, a finer mesh would picture that instead of the density.
        is_early = state.growth_factor < 0.5
        size = min(state.lattice.side if is_early else self.mesh, self.mesh, LARGEST_PICTURE)
        with state.team.timed("analysis"):
            image = density_slice(state, mesh=size, thickness=SLICE_THICKNESS * state.box_size)
        now.on_root(lambda: plot_slice(paths[0], image, state.box_size, state.redshift))
