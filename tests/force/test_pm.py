import numpy as np
import pytest

from pmsim.backend.cpu import CpuBackend
from pmsim.force.particle_mesh import ParticleMesh
from pmsim.mesh.exchange import count_particles
from pmsim.mesh.mesh import Mesh
from pmsim.mesh.sheet import sheet_copies
from pmsim.mesh.windows import ORDERS, spline_window
from pmsim.parallel.communicator import Communicator
from pmsim.parallel.lattice import Lattice
from pmsim.parallel.team import Team

from ..support.helpers import acceleration, error, make_lattice, rms, scatter
from ..support.reference import pm_force

pytestmark = pytest.mark.any_ranks


def scrambled(side, amplitude):
    return amplitude * np.random.default_rng(5).standard_normal((side, side, side, 3))


def test_the_suppressed_force_matches_discodj(discodj, device):
    lattice = make_lattice(16, 25.0, device=device)
    force = ParticleMesh(lattice, 32, spline_window("pcs"), 2, 2, True, "spectral")
    result = acceleration(force, discodj["psi_1"] * discodj["D_end"] / 2)
    assert error(result, discodj["step_acc_mid"]) < 1e-6


@pytest.mark.parametrize(
    "settings",
    [
        (16, "ngp", 1, 1, False, "fd2"),
        (9, "cic", 1, 8, False, "fd4"),
        (16, "cic", 3, 1, True, "spectral"),
        (13, "tsc", 2, 4, True, "fd4"),
        (8, "pcs", 1, 2, False, "fd2"),
        (15, "pcs", 2, 2, True, "spectral"),
    ],
    ids=str,
)
def test_against_a_plain_implementation(settings, device):
    """The displacements wrap round the box several times."""
    mesh, assignment, *rest = settings
    psi, lattice = scrambled(8, 25.0), make_lattice(8, 10.0, device=device)
    result = acceleration(ParticleMesh(lattice, mesh, spline_window(assignment), *rest), psi)
    assert error(result, pm_force(psi, 10.0, *settings)) < 1e-11
    if rest[0] == 1:  # sheet copies pull without being pulled
        assert abs(result.mean(axis=(0, 1, 2))).max() < 1e-13 * rms(result)


@pytest.mark.parametrize("assignment", ORDERS)
def test_mass_is_conserved(assignment, comm):
    lattice = make_lattice(10, 10.0)
    mesh, copies = (
        Mesh(lattice.team, 14, 2),
        sheet_copies(lattice, scatter(lattice, scrambled(10, 3)), 2),
    )
    count_particles(mesh, copies, spline_window(assignment), (0.5, 0, 0.5))
    assert comm.sum(mesh.cells.sum()) == pytest.approx(20**3, rel=1e-13)


@pytest.mark.parametrize("amplitude", [0.1, 30.0])
@pytest.mark.parametrize(("assignment", "gradient"), [("cic", "fd4"), ("pcs", "spectral")])
def test_threads_do_not_race(assignment, gradient, amplitude, comm):
    def result(threads):
        lattice = Lattice(Team(comm, CpuBackend("double", threads)), 24, 24.0)
        force = ParticleMesh(lattice, 48, spline_window(assignment), gradient=gradient)
        return acceleration(force, scrambled(24, amplitude))

    one = result(1)
    for threads in (2, 7):
        assert error(result(threads), one) < 1e-14  # the FFTs may take other SIMD paths
    assert np.array_equal(result(7), result(7))


def test_single_precision_does_not_degrade_far_from_the_origin():
    """A shift of 1e-5 cells is far below the spacing of float32 at cell 4095."""
    lattice = Lattice(Team(Communicator(), CpuBackend("single")), 8, 8.0)
    mesh = Mesh(lattice.team, 16, 1)
    psi = lattice.zeros()
    psi[2] = 0.5e-5
    count_particles(
        mesh, [lattice.particles(psi, first=8 * 512)], spline_window("cic"), (0, 0, 4096)
    )
    assert mesh.cells[::2, ::2, 1::2] == pytest.approx(1e-5, rel=0.01)
