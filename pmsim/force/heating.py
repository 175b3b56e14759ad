"""Gives the halos of a mesh force the random velocities that they lack, for outputs only.

A mesh misses the binding energy within a cell, about G·m/d for m particles, so its halos are too
cold by a sum and not by a factor. Each node of the mesh holds a mass m in particles, a mean flow u,
and a variance σ² about that along one axis. Its particles' motions about u are stretched so that

    σ²  →  σ² + HEAT·U²·m^(7/8)·m²/(m² + ONSET²),    with U² near Ω_cb(a)·(aH·d)² on a mesh of 2N.

The changes on a node sum to zero, so momentum and large scales stay as they are. A run must not
step on with these velocities, as the mesh could not hold such halos together.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array
from ..cosmology.background import Background
from ..domain.mesh_parts import MeshPart, for_mesh_parts, memory_of_parts
from ..mesh.sizes import Memory, Sizes
from ..parallel.lattice import Lattice
from ..parallel.slabs import length

HEAT = 0.46  # this, ONSET and the two small powers in `unit_at` are fitted to P0 and P2 of nbody
ONSET = 0.56  # in particles
SLOPE = 7 / 8
FLOOR = 0.01  # of the variance, for each particle: it bounds the stretch of a node that is cold
TINY = 1e-15  # of a particle, on every node, so that none is empty


class HeatCotangents(NamedTuple):
    """The gradient of a loss through the change of Π alone."""

    psi: Array
    pi: Array
    unit: float  # this rank's part, by the unit U in terms of Π


@dataclass(frozen=True)
class Heating:
    """The correction for a force on mesh³ cells. `unit` is U in terms of Π, in Mpc/h."""

    lattice: Lattice
    mesh: int
    unit: float

    @staticmethod
    def unit_at(a: float, background: Background, box_size: float, side: int, mesh: int) -> float:
        """The missing energy grows as G·m over the size of a cell.

        Halos are a little more compact where growth has slowed, and on wider lattices, whose
        spectrum is shallower.
        """
        spacing = box_size / side
        growth = background.growth(a)
        compactness = growth.f**-0.2 * (spacing / 2) ** 0.06
        squared = (100 * spacing) ** 2 * background.omega_cb / a * mesh / (2 * side) * compactness
        return float(squared**0.5 / growth.velocity_unit)

    @staticmethod
    def memory(sizes: Sizes, mesh: int, has_adjoint: bool = False) -> Memory:
        """The memory beside the state, with that of the result."""
        result = sizes.on_device(3 * sizes.field)
        if has_adjoint:
            return result + result + memory_of_parts(sizes, mesh, meshes=9, columns=12)
        return result + memory_of_parts(sizes, mesh, meshes=5, columns=6)

    def applied(self, psi: Array, pi: Array) -> list[Array]:
        """The three components of Π after the stretch, as new arrays that can be freed apart."""
        backend = self.lattice.team.backend
        backend.release()
        heated = [component.copy() for component in pi]
        for_mesh_parts(self.lattice, psi, self.mesh, self._changes, _flat(pi), _flat(heated))
        backend.release()
        return heated

    def pull_back(self, psi: Array, pi: Array, weights: Array) -> HeatCotangents:
        """The gradient of weights·(the change of Π)."""
        d_psi = self.lattice.zeros()
        d_pi = self.lattice.zeros()
        d_unit = self.lattice.team.backend.xp.zeros(psi[0].size, psi.dtype)
        totals = [*_flat(d_psi), *_flat(d_pi), d_unit]
        values = _flat(pi) + _flat(weights)
        for_mesh_parts(self.lattice, psi, self.mesh, self._cotangents, values, totals)
        return HeatCotangents(d_psi, d_pi, float(d_unit.sum(dtype=float)))

    def _changes(self, part: MeshPart, pi: Array) -> list[Array]:
        """Each particle gains Σ weight·stretch·(v − u) from the eight nodes around it."""
        v = pi * (1 / self.unit)
        if part.backend.device == "cpu":
            return list(self.unit * _changes_in_one_kernel(part, v, self.mesh))
        nodes = _moments(part, v)
        part.update(nodes, partial(_stretched_flow, part.backend.xp))
        stretch, *flows = map(part.gather, nodes[:4])
        own = v[:, : part.count]
        return [self.unit * (stretch * own[axis] - flows[axis]) for axis in range(3)]

    def _cotangents(self, part: MeshPart, values: Array) -> list[Array]:
        """The adjoint of `_changes`: the gradients with respect to Ψ, Π and the unit."""
        backend = part.backend
        v = values[:3] * (1 / self.unit)
        weights = values[3:]
        along_v = _dot(weights, v)
        nodes = [*_moments(part, v), *map(part.deposit, [*weights, along_v])]
        part.update(nodes, partial(_node_cotangents, backend.xp))

        v = v[:, : part.count]
        weights = weights[:, : part.count]
        along_v = along_v[: part.count]
        # What multiplies a particle's CIC weight, on each of the nine meshes:
        factors = [along_v, *-weights, None, *v, _dot(v, v)]
        d_x = list(backend.xp.zeros((3, part.count), backend.real))
        for mesh, factor in zip(nodes, factors, strict=True):
            part.gather_gradient(mesh, factor, d_x)
        stretch, *flows, _, d_px, d_py, d_pz, d_squares = map(part.gather, nodes)
        through_nodes = [d + 2 * v[axis] * d_squares for axis, d in enumerate((d_px, d_py, d_pz))]
        d_pi = [stretch * weights[axis] + through_nodes[axis] for axis in range(3)]
        d_unit = -_dot(weights, flows) - _dot(v, through_nodes)
        per_length = self.unit * self.mesh / self.lattice.box_size
        return [*(per_length * slope for slope in d_x), *d_pi, d_unit]


def _changes_in_one_kernel(part: MeshPart, v: Array, size: int) -> Array:
    """The changes of v on a CPU, where passes over five whole meshes would take twice as long."""
    from ..backend.cpu.stretch import Law, shape_of_nodes, stretch_kernel

    real = part.backend.real
    law = Law(*np.array([HEAT, ONSET, FLOOR, TINY], real))
    changes = np.empty((3, part.count), real)
    backend = part.backend
    stripes = backend.for_parts(lambda stripe: stripe, size)
    nodes = {  # borrowed, as fresh pages would cost more than the kernel
        stripe.start: backend.borrow(shape_of_nodes(part.planes, length(stripe), size), real)
        for stripe in stripes
    }

    def stretch(stripe: slice) -> None:
        sums = nodes[stripe.start]
        sums.fill(0)
        stretch_kernel(real)(
            part.positions, v, (stripe.start, stripe.stop), size, law, sums, changes
        )

    backend.for_parts(stretch, size)
    return changes


def _moments(part: MeshPart, v: Array) -> list[Any]:
    """Five meshes: the mass, the three components of the momentum, and the sum of v²."""
    return [part.deposit(weights) for weights in (None, *v, _dot(v, v))]


class _Nodes(NamedTuple):
    """The state of some nodes, with velocities in units of U."""

    mass: Array
    flow: list[Array]
    mean_square: Array
    variance: Array  # with its floor
    ratio: Array  # of the lack to that variance
    stretch: Array

    @classmethod
    def of(cls, xp: Any, mass: Array, px: Array, py: Array, pz: Array, squares: Array) -> "_Nodes":
        mass = mass + TINY
        per_mass = 1 / mass
        flow = [px * per_mass, py * per_mass, pz * per_mass]
        mean_square = squares * per_mass
        variance = xp.maximum(mean_square - _dot(flow, flow), 0) * (1 / 3) + FLOOR * mass
        square = mass * mass
        eighth_root = xp.sqrt(xp.sqrt(xp.sqrt(mass)))  # which is far quicker than a power
        ratio = HEAT * square / (eighth_root * (square + ONSET**2)) * (mass / variance)
        return cls(mass, flow, mean_square, variance, ratio, stretch=xp.sqrt(1 + ratio) - 1)


def _stretched_flow(xp: Any, *moments: Array) -> list[Array]:
    nodes = _Nodes.of(xp, *moments)
    return [nodes.stretch, *(nodes.stretch * u for u in nodes.flow)]


def _node_cotangents(xp: Any, *sums: Array) -> list[Array]:
    """The values of `_stretched_flow`, and then the gradients with respect to the five moments.

    The `sums` are the moments, the three components of the weights, and the weights times v.
    """
    mass, flow, mean_square, variance, ratio, stretch = _Nodes.of(xp, *sums[:5])
    weights = sums[5:8]
    d_log_ratio = (sums[8] - _dot(weights, flow)) * ratio / (2 * (1 + stretch))
    d_variance = -d_log_ratio / variance
    d_squares = d_variance / (3 * mass)
    d_momenta = [
        -stretch * w / mass - 2 * u * d_squares for w, u in zip(weights, flow, strict=True)
    ]
    log_slope = SLOPE + 2 * ONSET**2 / (mass * mass + ONSET**2)  # of the lack, with the mass
    d_mass = d_log_ratio * log_slope / mass + FLOOR * d_variance
    d_mass -= d_squares * mean_square + _dot(d_momenta, flow)
    return [stretch, *(stretch * u for u in flow), d_mass, *d_momenta, d_squares]


def _dot(first: Any, second: Any) -> Array:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _flat(field: Array) -> list[Array]:
    return [component.reshape(-1) for component in field]
