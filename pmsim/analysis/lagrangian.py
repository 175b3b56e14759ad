"""Diagnostics on the lattice, which compare particles with themselves."""

from collections.abc import Callable

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..force.sheet import determinants
from ..initial.lpt import CYCLIC
from ..parallel.fourier import fourier
from ..parallel.mesh import Mesh
from ..state import State
from .spectra import PowerSpectrum, shell_means


def residual(state: State, reference: State, field: str = "displacement") -> float:
    """rms(state − reference)/rms(reference), of the "displacement" or the "velocity"."""
    difference, base = _difference(state, reference, field), _values(reference, field)
    sums = np.zeros(2)
    for planes in state.lattice.batches():
        for n, values in enumerate((difference, base)):
            sums[n] += float((values(slice(None), planes).astype(np.float64) ** 2).sum())
    numerator, denominator = state.team.comm.sum(sums)
    return float(np.sqrt(numerator / denominator))


def residual_spectrum(
    state: State, reference: State | None = None, field: str = "displacement"
) -> PowerSpectrum:
    """The power of state − reference on the lattice, summed over the three components.

    Without a reference it is the power of the field itself. The unit is the square of the
    field's, Mpc/h or km/s, times (Mpc/h)³.
    """
    team, side = state.team, state.lattice.side
    values = _difference(state, reference, field) if reference else _values(state, field)
    mesh, powers = Mesh(team, side), []
    for axis in range(3):
        mesh.cells[...] = values(axis, slice(None)) * side**-3.0
        modes = fourier(team, side).forward(mesh, "spare")
        k, power, count = shell_means(team, state.box_size, modes, modes)
        powers.append(power)
    team.release()
    return PowerSpectrum(k, np.sum(powers, axis=0), count, 0.0)


def jacobian(state: State) -> np.ndarray:
    """det(∂x/∂q) at this rank's sites: (planes, N, N). It is ≤ 0 where the sheet has folded."""
    result = np.empty(state.lattice.shape[1:], state.psi.dtype)
    for planes, volume in determinants(state.lattice, state.psi):
        result[planes] = state.team.backend.to_host(volume)
    state.team.release()
    return result


def cauchy_invariants(state: State) -> np.ndarray:
    """Cᵢ = εᵢⱼₖ ∂ⱼxₗ ∂ₖΠₗ at this rank's sites, with Π = dx/dD: (planes, N, N, 3).

    They have no unit, and vanish for a flow without vorticity.
    """
    lattice = state.lattice
    result = np.empty((*lattice.shape[1:], 3), state.psi.dtype)
    pairs = zip(lattice.gradients(state.psi), lattice.gradients(state.pi, "second"), strict=True)
    for (planes, strain), (_, rate) in pairs:
        for i, j, k in CYCLIC:
            twist = (strain[j] * rate[k] - strain[k] * rate[j]).sum(axis=0)
            result[planes, ..., i] = state.team.backend.to_host(rate[k][j] - rate[j][k] + twist)
    state.team.release()
    return result


def _values(state: State, field: str) -> Callable[[int | slice, slice], Array]:
    """Gives some components of a field on some planes."""
    if field not in ("displacement", "velocity"):
        raise InputError(f'field must be "displacement" or "velocity", not {field!r}.')
    array, unit = (state.pi, state.growth.velocity_unit) if field == "velocity" else (state.psi, 1)
    return lambda axes, planes: array[axes, planes] * unit


def _difference(
    state: State, reference: State, field: str
) -> Callable[[int | slice, slice], Array]:
    same_kind = type(state.psi) is type(reference.psi) and state.psi.shape == reference.psi.shape
    if not same_kind or state.box_size != reference.box_size:
        raise InputError("two states must share their box, lattice and device to be compared.")
    first, second = _values(state, field), _values(reference, field)
    return lambda axes, planes: first(axes, planes) - second(axes, planes)
