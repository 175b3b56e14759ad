"""Diagnostics on the lattice, which compare particles with themselves."""

from collections.abc import Callable

import numpy as np

from ..arguments import instance, one_of
from ..backend import Array
from ..errors import InputError
from ..initial.density_modes import vector_field
from ..initial.fine_grid import FineGrid
from ..initial.lpt import CYCLIC, cauchy_term
from ..mesh.fourier import fourier
from ..mesh.mesh import Mesh
from ..mesh.sheet import determinants
from ..particles.state import State, to_sites
from .measured_power import PowerSpectrum, bin_means


def residual(state: State, reference: State, field: str = "displacement") -> float:
    """Compare two states of the same lattice, particle by particle.

    Parameters
    ----------
    state, reference : State
        Two states with the same box and the same number of particles.
    field : {"displacement", "velocity"}, default "displacement"
        The field to compare. Velocities are taken without the correction of the preset `pm`.

    Returns
    -------
    float
        rms(state − reference)/rms(reference).

    Examples
    --------
    At z = 20, the second order changes the displacements by less than 1%.

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> simulation = pmsim.Simulation(config)
    >>> pmsim.residual(simulation.lpt(1, 20), simulation.lpt(2, 20)) < 0.01
    True
    """
    difference = _difference(state, reference, field)
    base = _values(reference, field)
    sums = np.zeros(2)
    for planes in state.lattice.batches():
        for n, values in enumerate((difference, base)):
            sums[n] += float((values(slice(None), planes).astype(np.float64) ** 2).sum())
    numerator, denominator = state.team.comm.sum(sums)
    return float(np.sqrt(numerator / denominator))


def residual_spectrum(
    state: State, reference: State | None = None, field: str = "displacement"
) -> PowerSpectrum:
    """Measure the power spectrum of the difference between two states, on their lattice.

    Parameters
    ----------
    state : State
        The particles to measure.
    reference : State, optional
        The state to subtract. Without it, the power of the field itself is measured.
    field : {"displacement", "velocity"}, default "displacement"
        The field to compare.

    Returns
    -------
    PowerSpectrum
        The power, summed over the field's three components. Its unit is (Mpc/h)⁵ for displacements,
        and (km/s)²·(Mpc/h)³ for velocities.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> simulation = pmsim.Simulation(config)
    >>> pmsim.residual_spectrum(simulation.lpt(1, 20), simulation.lpt(2, 20)).power.shape
    (8,)
    """
    values = _values(state, field) if reference is None else _difference(state, reference, field)
    team = state.team
    powers = []
    for axis in range(3):
        modes = _modes(state, values(axis, slice(None)))
        k, (power,), count = bin_means(team, state.box_size, modes, modes)
        powers.append(power)
    team.release()
    return PowerSpectrum(k, np.sum(powers, axis=0), count, 0.0)


def jacobian(state: State) -> np.ndarray:
    """Compute det(∂x/∂q), the factor by which each particle's volume has grown.

    Parameters
    ----------
    state : State
        The particles, whose lattice sites are q and whose positions are x.

    Returns
    -------
    ndarray, shape (planes, N, N)
        The determinant at this rank's lattice sites. Where it is zero or negative, the dark-matter
        sheet has folded.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> simulation = pmsim.Simulation(config)
    >>> print(pmsim.jacobian(simulation.lpt(2, redshift=20)).min() > 0)
    True
    """
    _require_state(state)
    result = np.empty(state.lattice.shape[1:], state.psi.dtype)
    for planes, volume in determinants(state.lattice, state.psi):
        result[planes] = state.team.backend.to_host(volume)
    state.team.release()
    return result


def cauchy_invariants(state: State) -> np.ndarray:
    """Compute the Cauchy invariants, which vanish for a flow without vorticity.

    They are Cᵢ = εᵢⱼₖ ∂ⱼxₗ ∂ₖΠₗ, where Π = dx/dD and D is the growth factor. The product is
    de-aliased and cut to the lattice's modes, as in perturbation theory. Otherwise aliases would
    hide all that the higher orders gain.

    Parameters
    ----------
    state : State
        The particles to measure.

    Returns
    -------
    ndarray, shape (planes, N, N, 3)
        The dimensionless invariants at this rank's lattice sites.

    Examples
    --------
    The Zel'dovich approximation has no vorticity.

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> simulation = pmsim.Simulation(config)
    >>> print(abs(pmsim.cauchy_invariants(simulation.lpt(1, 20))).max() < 1e-5)
    True
    """
    _require_state(state)
    lattice = state.lattice
    team = state.team
    grid = FineGrid(lattice)
    fields = [
        [grid.refine(_modes(state, part)) for part in field] for field in (state.psi, state.pi)
    ]

    def invariants(gradients: list[Array]) -> list[Array]:
        strain, rate = gradients
        return [rate[j][k] - rate[k][j] + cauchy_term(strain, rate, j, k) for _, j, k in CYCLIC]

    spectra = [(grid.coarsen(field),) for field in grid.products(fields, invariants, count=3)]
    return to_sites(team, vector_field(lattice, spectra))


def _require_state(state: State) -> None:
    instance("state", state, State, "a State, such as simulation.state")


def _modes(state: State, scalar: Array) -> Array:
    """The Fourier coefficients of a field on the lattice."""
    team = state.team
    side = state.lattice.side
    mesh = Mesh(team, side)
    mesh.cells[...] = scalar * side**-3.0
    return fourier(team, side).forward(mesh)


def _values(state: State, field: str) -> Callable[[int | slice, slice], Array]:
    """A function that gives some components of a field on some planes."""
    _require_state(state)
    field = one_of("field", field, ("displacement", "velocity"))
    array, unit = (state.pi, state.growth.velocity_unit) if field == "velocity" else (state.psi, 1)
    return lambda axes, planes: array[axes, planes] * unit


def _difference(
    state: State, reference: State, field: str
) -> Callable[[int | slice, slice], Array]:
    first = _values(state, field)
    second = _values(reference, field)
    same_kind = type(state.psi) is type(reference.psi) and state.psi.shape == reference.psi.shape
    if not same_kind or state.box_size != reference.box_size:
        raise InputError("two states must share their box, lattice and device to be compared.")
    return lambda axes, planes: first(axes, planes) - second(axes, planes)
