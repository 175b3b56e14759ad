"""The Poisson solver without transposes, against NumPy's 3-D FFT."""

import numpy as np
import pytest

from pmsim.backend.operands import SWEEP_GHOSTS, Sweep, decay_of
from pmsim.force import poisson_sweep
from pmsim.force.poisson_sweep import Stencil, Sweeper, squared
from pmsim.mesh.mesh import Depths, Mesh
from pmsim.parallel.launch import world
from pmsim.parallel.team import Team

from ..support.helpers import error

STENCIL = Stencil(0.3, -0.06)


def green(*wave_numbers):
    k2 = sum(squared(k) for k in np.meshgrid(*wave_numbers, indexing="ij"))
    taper = np.prod(np.meshgrid(*map(STENCIL.at, wave_numbers), indexing="ij"), axis=0)
    return taper / np.where(k2 > 0, k2, np.inf)


def assert_solves(team, size, tolerance):
    # In single precision, the rounding of a mean would swamp that of any solver.
    mean = 3 if team.backend.real == np.float64 else 0
    density = np.random.default_rng(size).normal(mean, 1, (size,) * 3)
    mesh = Mesh(team, size, 3)
    mesh.cells[...] = team.backend.from_host(density[mesh.slabs.local], team.backend.real)
    Sweeper(team, size).solve(mesh, STENCIL, 0.7, Depths(2, 3))
    k = 2 * np.pi * np.fft.fftfreq(size)
    expected = 0.7 * np.fft.ifftn(np.fft.fftn(density) * green(k, k, k)).real
    assert error(team.comm.concatenate(team.backend.to_host(mesh.cells)), expected) < tolerance


@pytest.mark.parametrize(("precision", "tolerance"), [("single", 2e-6), ("double", 1e-13)])
@pytest.mark.parametrize("size", [8, 11, 96])
def test_on_one_rank(size, precision, tolerance, device):
    assert_solves(Team.start(device=device, precision=precision), size, tolerance)


@pytest.mark.mpi
@pytest.mark.parametrize("summed", [0.0, poisson_sweep.SUMMED, 2.0])
def test_uneven_slabs_down_to_one_plane(summed, device, comm, monkeypatch):
    """With any share of the far boundary terms sent straight, and the rest gathered."""
    monkeypatch.setattr(poisson_sweep, "SUMMED", summed)
    for ranks in (2, 3, 5):
        few = world().Split(int(comm.rank < ranks))
        for precision, tolerance in (("single", 2e-6), ("double", 1e-13)):
            for size in (8, 9, 61) if comm.rank < ranks else ():
                assert_solves(Team.start(few, device=device, precision=precision), size, tolerance)
        comm.barrier()


@pytest.mark.mpi
def test_the_rounds_do_not_grow_with_the_ranks_and_few_planes_travel(comm):
    team = Team.start()
    mesh = Mesh(team, 16 * comm.size)
    mesh.clear()
    waits = []
    wait = team.comm.wait
    team.comm.wait = lambda requests: waits.append(wait(requests))
    Sweeper(team, mesh.size).solve(mesh, STENCIL, 1.0, Depths(0, 0))
    assert len(waits) <= 4 and team.comm.bytes_sent < 7 * mesh.modes[0].nbytes


def test_single_precision_on_a_mesh_that_is_8192_long(device):
    """The longest waves of such a mesh in y and z, through all of its planes."""
    size, rows, depth = 8192, 3, 4
    backend = Team.start(device=device).backend
    k = 2 * np.pi / size * np.arange(size)
    modes = np.random.default_rng(0).normal(size=(size, rows, 2 * depth)).view(complex)
    expected = np.fft.ifft(np.fft.fft(modes, axis=0) * green(k, k[:rows], k[:depth]), axis=0)

    tables = (backend.from_host(values, float) for values in (squared(k), STENCIL.at(k)))
    how = Sweep(*tables, STENCIL.taps, 1.0)
    ghost_planes = backend.from_host(
        np.concatenate([modes[-SWEEP_GHOSTS:], modes[:SWEEP_GHOSTS]]), backend.complex
    )
    found = backend.from_host(modes, backend.complex)
    boundary_terms = backend.borrow((2, rows, depth), backend.complex)
    backend.boundary_terms(found, ghost_planes, how, boundary_terms)
    backend.sweep(found, ghost_planes, boundary_terms, how)
    found = backend.to_host(found).reshape(size, -1)
    assert error(found[:, 1:], expected.reshape(size, -1)[:, 1:]) < 2e-6


def test_a_mode_decays_as_the_exponential_of_its_wave_number():
    assert decay_of(np.array([0.01, 0.25])) == pytest.approx(np.exp([-0.1, -0.5]), rel=1e-4)
