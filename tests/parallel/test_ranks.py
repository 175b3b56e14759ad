"""Any number of ranks gives the result of one."""

from functools import partial

import numpy as np
import pytest

import pmsim
from pmsim.backend import ParticleSet
from pmsim.mesh.exchange import deposit
from pmsim.mesh.mesh import Mesh
from pmsim.mesh.windows import spline_window
from pmsim.parallel import communicator
from pmsim.parallel.launch import world
from pmsim.parallel.team import Team

from ..support.helpers import config, displacements, error

pytestmark = pytest.mark.mpi

CASES = {
    "default": config(16, 50, time__steps=4),
    "sizes that do not divide": config(14, 50, time__steps=3, force__late__mesh=23),
    "slabs one plane thick": config(
        8,
        4,
        time__steps=4,
        force__early__mesh=8,
        force__late__mesh=8,
        force__late__assignment="pcs",
        force__late__gradient="fd2",
    ),
    "displacements across slabs": config(10, 20, time__steps=3, cosmology__sigma8=12),
    "lpt": config(
        10, 50, time__steps=1, initial__method="lpt", initial__redshift=9, initial__lpt_order=3
    ),
    "nufft": config(8, 50, time__steps=1, time__z_end=9, force__early__method="nufft"),
    "p3m": config(16, 20, time__steps=3, force__late={"method": "p3m", "substeps": 2}),
    "p3m on slabs thinner than its range": config(8, 20, time__steps=3, force__late__method="p3m"),
    "n-genic and f_nl": config(
        10, 50, time__steps=1, initial__generator="ngenic", cosmology__f_nl=500
    ),
    "treepm": config(16, 20, time__steps=3, force__late__method="treepm"),
    "treepm with substeps": config(
        12, 15, time__steps=3, force__late={"method": "treepm", "substeps": 4}
    ),
}


def run_on(ranks, settings, tiny_rounds=False):
    """The displacements from the first `ranks` ranks, given to all."""
    mpi, result = world().Split(int(world().rank < ranks)), None
    if world().rank < ranks:
        simulation = pmsim.Simulation(settings, comm=mpi)
        if tiny_rounds:
            simulation.team.backend.round_particles = simulation.team.backend.block_bytes = 7
        result = displacements(simulation.run())
    return communicator.Communicator(world()).allgather(result)[0]


def rank_counts():
    return [ranks for ranks in (2, 3, 5) if ranks <= world().size]


@pytest.mark.parametrize("name", CASES)
def test_ranks_agree(name):
    expected = run_on(1, CASES[name])
    if name == "displacements across slabs":
        assert abs(expected[..., 0]).max() > 2 * 20 / 5
    for ranks in rank_counts():
        assert error(run_on(ranks, CASES[name]), expected) < 1e-10


@pytest.mark.parametrize("name", list(CASES)[:5])
@pytest.mark.thorough
def test_mpi4py_fft_agrees(name, fftw):
    expected = run_on(1, CASES[name])
    for ranks in (1, *rank_counts()):
        settings = CASES[name].replace({"compute.fft": "mpi4py-fft"})
        assert error(run_on(ranks, settings), expected) < 1e-10


@pytest.mark.thorough
def test_tiny_rounds_and_messages(monkeypatch):
    settings = CASES["displacements across slabs"]
    expected = run_on(1, settings)
    monkeypatch.setattr(communicator, "MESSAGE_ELEMENTS", 100)
    for ranks in rank_counts():
        assert error(run_on(ranks, settings, tiny_rounds=True), expected) < 1e-10


def test_agreements_cost_log_p_messages(comm):
    class Counting:
        def __getattr__(self, name):
            calls.append(name)
            return getattr(world(), name)

    counted, calls = communicator.Communicator(world()), []
    counted.mpi, ranks = Counting(), np.arange(comm.size)
    arrived = counted.alltoall(10 * comm.rank + ranks)
    assert arrived.tolist() == (10 * ranks + comm.rank).tolist()
    assert counted.on_root(lambda: "root") == "root"
    assert counted.allgather("x" * comm.rank) == ["x" * rank for rank in ranks]
    assert calls.count("Isend") == np.ceil(np.log2(comm.size))
    assert {*calls} == {"Iallreduce", "Ibcast", "Isend", "Irecv"}


def test_an_exported_particle_takes_half_the_bytes_in_single_precision(comm):
    def sent(precision):
        team = Team.start(precision=precision)
        points = np.full((3, 1000), (comm.rank + 1.5) % comm.size / comm.size)
        deposit(
            Mesh(team, 4 * comm.size, 1), ParticleSet.of_points(points, 1.0), spline_window("cic")
        )
        return team.comm.bytes_sent / 1000

    assert (sent("single"), sent("double")) == (12, 24)


def test_the_same_command_gives_the_same_bits():
    run = partial(run_on, world().size, CASES["default"].replace({"compute.precision": "single"}))
    assert np.array_equal(run(), run())


@pytest.mark.parametrize("cuda_aware", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.parametrize(
    "name", ["default", "displacements across slabs", "lpt", "p3m", "n-genic and f_nl"]
)
def test_gpu_ranks_agree_with_the_cpu(name, cuda_aware, cupy):
    if cuda_aware and cupy.__name__ == "cupy":
        pytest.skip("it cannot be known whether this MPI takes device memory")
    settings = CASES[name].replace({"compute.device": "gpu", "compute.cuda_aware_mpi": cuda_aware})
    expected = run_on(1, CASES[name])
    for ranks in (1, 2, 3):
        assert error(run_on(ranks, settings, tiny_rounds=name == "lpt"), expected) < 1e-10
