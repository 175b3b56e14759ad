"""The adjoint of the start: it takes ∂loss/∂Π at a = 0 to ∂loss/∂noise or ∂loss/∂density."""

from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..initial import density_modes
from ..initial.from_field import BigBang
from ..initial.local_fields import in_real_space
from ..parallel.lattice import Lattice


class StartCotangents(NamedTuple):
    """Summed over all ranks. The arrays are by the logarithm of the amplitude at each |n|²."""

    density: np.ndarray
    curvature: np.ndarray
    f_nl: float | None  # if it was given
    first_growth: np.ndarray | None = None  # by the logarithm of the neutrinos' table at a = 0


def pull_back_start(
    start: BigBang, lattice: Lattice, d_pi: Array, d_rms: float
) -> tuple[np.ndarray, StartCotangents]:
    """The gradient with respect to this rank's planes of the noise or density and the spectrum.

    `d_rms` is that by the logarithm of the rms which the forces follow. A given density has its
    own.
    """
    d_modes = density_modes.pull_back_zeldovich(lattice, d_pi)
    if not start.neutrinos:
        return pull_back_modes(start, lattice, d_modes, d_rms)
    start.at_time(lattice, d_modes, 0.0)
    d_growth = density_modes.sums_by_radius(lattice, d_modes, start.linear_density(lattice))
    local, found = pull_back_modes(start, lattice, d_modes, d_rms)
    return local, found._replace(first_growth=d_growth)


def pull_back_modes(
    start: BigBang, lattice: Lattice, d_modes: Array, d_rms: float = 0.0
) -> tuple[np.ndarray, StartCotangents]:
    """Do what `pull_back_start` does, starting from ∂loss/∂(the linear density's modes)."""
    nothing = np.zeros(0)
    found = StartCotangents(nothing, nothing, None)
    if not start.density:
        found = _pull_back_spectrum(start, lattice, d_modes)
        if start.config.initial.fixed:
            density_modes.pull_back_fixed(lattice, start.white_modes(lattice), d_modes)
    power = -3.0 if start.density else -1.5
    local = in_real_space(lattice, d_modes) * lattice.side**power
    if start.density and d_rms:
        with lattice.team.comm.together():
            contrast = start.density(lattice.slabs.local) - start.density.mean
        local += d_rms / (lattice.side**3 * start.rms**2) * contrast
    return local, found


def _pull_back_spectrum(start: BigBang, lattice: Lattice, d_modes: Array) -> StartCotangents:
    """Take the gradient with respect to δ = T·w + f_NL·(T/C)·(C·w)² to ∂loss/∂w, in place."""
    delta = start.gaussian_density(lattice)
    f_nl = start.config.cosmology.f_nl
    found = StartCotangents(
        density_modes.sums_by_radius(lattice, d_modes, delta), np.zeros(0), None
    )
    if start.config.is_given("cosmology.f_nl") and start.linear.A_s:
        term = start.local_term(lattice)
        phi = term.potential(delta)
        del delta
        by_term = density_modes.sums_by_radius(lattice, d_modes, term.of(phi, 1.0))
        found = found._replace(density=found.density + f_nl * by_term, f_nl=float(by_term.sum()))
        if f_nl:
            d_phi = term.pull_back(phi, f_nl, d_modes)
            found = found._replace(
                curvature=density_modes.sums_by_radius(lattice, d_phi, phi) - f_nl * by_term
            )
            d_modes += term.pull_back_potential(d_phi)
    density_modes.scale_radially(lattice, d_modes, start.amplitudes(start.linear.spectrum))
    return found
