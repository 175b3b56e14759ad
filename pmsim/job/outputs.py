"""The files of each output time."""

import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from ..analysis.density import density_slice
from ..analysis.plots import LARGEST_PICTURE, SLICE_THICKNESS, plot_power, plot_slice
from ..analysis.spectra import PowerSpectrum, power_spectrum
from ..config.tables import Output
from ..io.directory import RunDirectory
from ..io.formats import FORMATS, Format
from ..io.snapshot_writer import write_snapshot
from ..io.spectrum_text import format_power
from ..simulation import Simulation

log = logging.getLogger("pmsim")


def file_names(output: Output, index: int) -> dict[str, list[str]]:
    """The files of one output, by product."""
    number, names = f"{index:03d}", {}
    if output.snapshot != "none":
        parts = [""] if output.files == 1 else [f".{n}" for n in range(output.files)]
        names["snapshot"] = [f"snapshot_{number}{part}.hdf5" for part in parts]
        is_swift = output.snapshot == "swift"
        names["snippet"] = [f"swift_{number}.yml" if is_swift else f"gadget4_{number}.txt"]
    if output.power:
        names["power"] = [f"power_{number}.txt"]
    if output.plots:
        names["power plot"] = [f"power_{number}.png"]
        names["slice plot"] = [f"density_{number}.png"]
    return names


def write_outputs(simulation: Simulation, directory: RunDirectory) -> None:
    """Write what is due after the steps done so far, unless an interrupted run already did."""
    if simulation.steps_done not in simulation.plan.outputs:
        return
    comm, index = simulation.team.comm, simulation.plan.outputs.index(simulation.steps_done)
    writers = _writers(simulation, f"snapshot_{index:03d}")
    products = file_names(simulation.config.output, index)
    missing = comm.on_root(
        lambda: [
            product for product, names in products.items() if directory.existing(names) != names
        ]
    )
    for product in missing:
        with simulation.team.timed("io"), directory.publishing(products[product]) as paths:
            writers[product](paths)
    if missing:
        names = ", ".join(products[product][0] for product in missing)
        log.info(f"output {index} at z = {simulation.state.redshift:.6g}: {names}")


def _writers(simulation: Simulation, name: str) -> dict[str, Callable[[list[Path]], object]]:
    state, team, mesh = simulation.state, simulation.team, simulation.config.force.late.mesh or 0
    on_root = team.comm.on_root

    @cache
    def spectrum() -> PowerSpectrum:
        with team.timed("analysis"):
            return power_spectrum(state, mesh=mesh)

    def power(paths: list[Path]) -> None:
        text = format_power(*spectrum(), state.redshift)
        on_root(lambda: paths[0].write_text(text))

    def power_plot(paths: list[Path]) -> None:
        measured = spectrum()
        linear = None if simulation.plan.density else simulation.linear_power(measured.k)
        on_root(lambda: plot_power(paths[0], measured, linear, state.redshift))

    def slice_plot(paths: list[Path]) -> None:
        # While the lattice still shows, a finer mesh would picture that instead of the density.
        is_early = state.growth_factor < 0.5
        size = min(state.lattice.side if is_early else mesh, mesh, LARGEST_PICTURE)
        with team.timed("analysis"):
            image = density_slice(state, mesh=size, thickness=SLICE_THICKNESS * state.box_size)
        on_root(lambda: plot_slice(paths[0], image, state.box_size, state.redshift))

    return {
        "snapshot": lambda paths: write_snapshot(state, _format(simulation), paths),
        "snippet": lambda paths: on_root(
            lambda: paths[0].write_text(_format(simulation).snippet(name))
        ),
        "power": power,
        "power plot": power_plot,
        "slice plot": slice_plot,
    }


def _format(simulation: Simulation) -> Format:
    config, output = simulation.config, simulation.config.output
    is_double = (output.precision or config.compute.precision) == "double"
    return FORMATS[output.snapshot](
        side=config.box.particles,
        box_size=config.box.size,
        a=simulation.state.a,
        background=simulation.plan.background,
        h=config.cosmology.h,
        omega_b=config.cosmology.omega_b,
        real=np.float64 if is_double else np.float32,
        files=output.files,
        types=output.particle_types if output.snapshot == "gadget" else 6,
    )
