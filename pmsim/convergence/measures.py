"""What users measure in a run: spectra in real and redshift space, and halos."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from ..analysis.grids import grid
from ..analysis.measured_power import multipoles, power_spectrum
from ..config.tables import HaloFinder
from ..halos.finder import share_of_halos
from ..particles.matter import Matter
from ..simulation import MainLoop

LONG_WAVES = 5  # times the fundamental: the shortest wave of those that tell a bias
CELLS = 32  # per side, on which they are measured

Output = dict[str, np.ndarray]
"""The measurements at one time. By k bin: k, modes, P, P0 and P2. By halo: the catalogue's."""

Run = dict[float, Output]
"""The measurements at all outputs, by redshift and in time order."""


def measure(matter: Matter, mesh: int, halos: HaloFinder | None = None) -> Output:
    """Measure spectra on mesh³ cells, and `halos` if their settings are given.

    The multipoles are the mean of three lines of sight. Every rank gets the whole result.
    """
    spectrum = power_spectrum(matter, mesh=mesh)
    found = {"k": spectrum.k, "modes": spectrum.modes, "P": spectrum.power}
    poles = [multipoles(matter, axis=axis, mesh=mesh) for axis in "xyz"]
    found["P0"] = np.mean([pole.P0 for pole in poles], axis=0)
    found["P2"] = np.mean([pole.P2 for pole in poles], axis=0)
    if halos:
        catalogue = share_of_halos(matter, halos, is_checked=True).whole()
        for name in ("members", "velocity_dispersion", *catalogue.masses):
            found[name] = catalogue.columns[name]
        found["mass"] = catalogue.mass_corrected
        found["centre"] = catalogue.columns.get("centre", catalogue.position)
        found["surroundings"] = _large_scale_density(matter, catalogue.position)
        if halos.overdensities:
            found["concentration"] = catalogue.concentration
    return found


def _large_scale_density(matter: Matter, positions: np.ndarray) -> np.ndarray:
    """The density's long waves at these places. Its mean over halos goes as their bias."""
    from scipy.ndimage import map_coordinates

    n = np.fft.fftfreq(CELLS, 1 / CELLS)
    is_long = n[:, None, None] ** 2 + n[:, None] ** 2 + n**2 <= LONG_WAVES**2
    waves = np.fft.ifftn(is_long * np.fft.fftn(grid(matter, CELLS).density - 1.0)).real
    return map_coordinates(waves, positions.T * CELLS / matter.box_size, order=1, mode="grid-wrap")


def observe(
    loop: MainLoop,
    measurement: Callable[[Matter], Output],
    on_step: Callable[[], object] = lambda: None,
) -> Run:
    """Take a run to its last output, and make the `measurement` at each of its outputs."""
    run = {}

    def look() -> None:
        if loop.steps_done in loop.plan.outputs:
            run[round(loop.state.redshift, 9)] = measurement(loop.state)

    look()
    for _ in islice(loop, max(loop.plan.outputs)):
        look()
        on_step()
    return run
