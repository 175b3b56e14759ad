import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmsim import InputError
from pmsim.force.particle_mesh import ParticleMesh
from pmsim.mesh.fourier import fourier
from pmsim.mesh.mesh import Mesh
from pmsim.mesh.windows import spline_window
from pmsim.parallel.launch import core_share
from pmsim.parallel.slabs import Slabs, length
from pmsim.parallel.team import Team

from ..support.helpers import acceleration, error, make_lattice, sites
from ..support.reference import pm_force


@given(st.integers(1, 200), st.integers(1, 64), st.integers(1, 9))
def test_slabs_and_batches_cover_every_plane_once(size, ranks, step):
    everyone = [Slabs(size, ranks, rank) for rank in range(ranks)]
    planes = [
        s.start + n for s in everyone for b in s.batches(step) for n in range(b.start, b.stop)
    ]
    assert planes == list(range(size))
    assert len({len(slabs.batches(step)) for slabs in everyone}) == 1
    assert np.bincount(everyone[0].owners, minlength=ranks).tolist() == [
        length(slabs.local) for slabs in everyone
    ]


@given(st.lists(st.sets(st.integers(0, 15), min_size=1), min_size=1, max_size=8))
def test_shares_never_exceed_the_cores(masks):
    assert sum(core_share(mine, masks) for mine in masks) == pytest.approx(len(set().union(*masks)))


@pytest.mark.any_ranks
def test_threads_are_cut_to_the_share(comm, caplog):
    threads = comm.sum(Team.start(threads=4096).backend.threads)
    assert threads <= max(os.cpu_count(), comm.size)
    assert len(caplog.messages) == comm.is_root


@pytest.mark.any_ranks
@pytest.mark.parametrize("size", [4, 9, 12])
def test_the_fft_is_numpys(size, transforms):
    """With 5 ranks, the smallest mesh leaves one of them empty."""
    team, field = (
        Team.start(precision="double", **transforms),
        np.random.default_rng(0).random((size,) * 3),
    )
    mesh, fft = Mesh(team, size, 1), fourier(team, size)
    mesh.cells[...] = team.backend.from_host(field[mesh.slabs.local], float)
    spectrum = fft.forward(mesh)
    whole = np.concatenate(team.comm.allgather(team.backend.to_host(spectrum)), axis=1)
    assert error(whole, np.fft.rfftn(field)) < 1e-14
    fft.inverse(spectrum, mesh)
    assert team.backend.to_host(mesh.cells) == pytest.approx(size**3 * field[mesh.slabs.local])


@pytest.mark.any_ranks
@pytest.mark.parametrize("mesh", [4, 16])
def test_all_particles_in_one_slab(mesh, device):
    psi = np.random.default_rng(0).random((8, 8, 8, 3))
    psi[..., 0] = 0.3 * psi[..., 0] - sites(8, 10)[..., 0]
    lattice = make_lattice(8, 10.0, device=device)
    lattice.team.backend.round_particles = 24
    result = acceleration(ParticleMesh(lattice, mesh, spline_window("cic")), psi)
    assert error(result, pm_force(psi, 10, mesh, "cic", 1, 1, False, "fd4")) < 1e-12


@pytest.mark.any_ranks
def test_bad_input_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(InputError, match="only here"), comm.together():
        if comm.rank == comm.size - 1:
            raise InputError("only here")
