"""⟨A·x, y⟩ = ⟨x, Aᵀ·y⟩ for each linear piece."""

from dataclasses import replace

import numpy as np
import pytest

from pmsim.force.particle_mesh import ParticleMesh
from pmsim.initial import density_modes
from pmsim.mesh.exchange import deposit, gather, gather_gradient, ghosts_for
from pmsim.mesh.fourier import fourier
from pmsim.mesh.mesh import Mesh
from pmsim.mesh.sheet import pull_back_copies, sheet_copies
from pmsim.mesh.windows import ORDERS, spline_window

from ..support.helpers import make_lattice, scatter

pytestmark = pytest.mark.any_ranks
SHIFT, SIZE = (0.5, 0.0, 0.5), 12


def random(seed, shape=(8, 8, 8, 3)):
    return np.random.default_rng(seed).standard_normal(shape)


def dot(team, first, second):
    return team.comm.sum(np.sum(team.backend.to_host(first) * team.backend.to_host(second)))


def filled(team, values, ghosts=0):
    mesh = Mesh(team, len(values), ghosts)
    mesh.cells[...] = team.backend.from_host(values[mesh.slabs.local], float)
    mesh.fill_ghosts()
    return mesh


@pytest.mark.parametrize(("assignment", "reach"), [("ngp", 0), ("cic", 2), ("tsc", 1), ("pcs", 0)])
def test_gather_and_deposit(device, assignment, reach):
    lattice, window = make_lattice(8, 10.0, device=device), spline_window(assignment)
    team, weights, found = lattice.team, scatter(lattice, random(1)), lattice.zeros()
    particles, ghosts = (
        lattice.particles(scatter(lattice, 3 * random(0))),
        ghosts_for(window, reach),
    )
    field, total = filled(team, random(2, (SIZE,) * 3), ghosts), Mesh(team, SIZE, ghosts)
    axes = range(3 if reach else 1)
    gather(field, particles, window, SHIFT, reach, 1.0, [found[axis].reshape(-1) for axis in axes])
    total.clear()
    for axis in axes:
        weighted = replace(particles, weights=weights[axis].reshape(-1))
        deposit(total, weighted, window.differenced(axis, reach), SHIFT)
    total.fold_ghosts()
    assert dot(team, found, weights) == pytest.approx(
        dot(team, field.cells, total.cells), rel=1e-12
    )


@pytest.mark.parametrize("assignment", list(ORDERS)[1:])
def test_the_gradient_of_a_gather(assignment):
    """Within a cell a gather is at most a cubic along one axis, which five points differentiate."""
    lattice, window = make_lattice(8, 10.0), spline_window(assignment)
    field, found = filled(lattice.team, random(2, (8,) * 3), 2), lattice.zeros()
    psi = 1.25 * (np.round(3 * random(0)) + 0.25)
    gather_gradient(
        field,
        lattice.particles(scatter(lattice, psi)),
        window,
        SHIFT,
        1.0,
        [f.reshape(-1) for f in found],
    )
    for axis in range(3):
        expected = np.zeros(found[0].size)
        for step, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)):
            moved = lattice.particles(scatter(lattice, psi + 0.125 * step * np.eye(3)[axis]))
            gather(field, moved, window, SHIFT, 0, weight / 1.2, [expected])
        assert found[axis].ravel() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("resample", [2, 3])
def test_the_sheet(transforms, resample):
    lattice = make_lattice(8, 10.0, **transforms)
    team, psi, out, forward = lattice.team, scatter(lattice, random(0)), lattice.zeros(), 0.0

    def weights(particles):
        seed = [
            particles.placement.first,
            *(round(6 * phase) for phase in particles.placement.origin),
        ]
        return random(seed, (3, particles.count))

    def add_gradient(particles, field):
        field += team.backend.from_host(weights(particles).reshape(field.shape), float)

    for particles in sheet_copies(lattice, psi, resample):
        forward += np.sum(
            weights(particles) * [team.backend.to_host(along) for along in particles.offsets]
        )
    pull_back_copies(lattice, psi, resample, add_gradient, out)
    assert team.comm.sum(forward) == pytest.approx(dot(team, psi, out), rel=1e-12)


def test_gradient_and_divergence(transforms):
    lattice = make_lattice(8, 10.0, **transforms)
    team, scalar, vectors = lattice.team, random(0, (SIZE,) * 3), random(1, (3, *(SIZE,) * 3))
    fft, green = fourier(team, SIZE), ParticleMesh(lattice, SIZE, spline_window("cic"))._green()
    components = zip(fft.gradient(filled(team, scalar), green, 10.0), vectors, strict=True)
    forward = sum(
        dot(team, found.cells, filled(team, values).cells) for found, values in components
    )
    mesh = Mesh(team, SIZE)

    def fill(axis):
        mesh.cells[...] = filled(team, vectors[axis]).cells

    fft.divergence(mesh, fill, green, 10.0)
    assert forward == pytest.approx(-dot(team, mesh.cells, filled(team, scalar).cells), rel=1e-12)


def test_zeldovich(transforms):
    lattice = make_lattice(8, 10.0, **transforms)
    team, delta, slope = lattice.team, random(0, (8,) * 3), scatter(lattice, random(1))
    psi = density_modes.zeldovich(lattice, density_modes.given_density(lattice, delta.__getitem__))
    fourier(team, 8).inverse(
        density_modes.pull_back_zeldovich(lattice, slope), back := Mesh(team, 8)
    )
    assert dot(team, psi, slope) == pytest.approx(
        dot(team, back.cells, filled(team, delta).cells) / 8**3, rel=1e-12
    )
