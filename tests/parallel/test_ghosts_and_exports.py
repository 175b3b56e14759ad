"""What a kick by the mesh sends beside the solver's own messages."""

import re

import numpy as np
import pytest

from pmsim.force.particle_mesh import ParticleMesh
from pmsim.force.poisson_sweep import Stencil, Sweeper
from pmsim.mesh import exports
from pmsim.mesh.exchange import UNSHIFTED, deposit, depths_for, gather
from pmsim.mesh.mesh import Depths, Mesh
from pmsim.mesh.windows import spline_window
from pmsim.parallel.team import Team

from ..support.helpers import collect, make_lattice, scatter

pytestmark = pytest.mark.mpi
CIC = spline_window("cic")


def record(monkeypatch, events, owner, name, entry):
    original = getattr(owner, name)

    def recorded(*arguments, **keywords):
        events.append(entry(*arguments, **keywords))
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, recorded)


def test_an_exported_particle_travels_once_unless_some_rank_lacks_the_room(comm, monkeypatch):
    def kick(displacement):
        lattice = make_lattice(2 * comm.size, float(comm.size))
        whole = np.random.default_rng(0).uniform(0.1, 0.2, (lattice.side,) * 3 + (3,))
        whole[:2, :, :, 0] += displacement  # which takes all of rank 0's particles to rank 1
        pi = lattice.zeros()
        psi = scatter(lattice, whole)
        before = lattice.team.comm.bytes_sent
        ParticleMesh(lattice, 2 * lattice.side, CIC, sweeps=True).kick(psi, pi, 1.0)
        sent = comm.sum(lattice.team.comm.bytes_sent - before) / (2 * lattice.side**2)
        return sent, collect(lattice, pi)

    planes, _ = kick(0.0)
    once, kept = kick(1.0)
    monkeypatch.setattr(exports, "FEW_KEPT", 0)
    twice, sent_again = kick(1.0)
    assert (once - planes, twice - planes) == pytest.approx((48, 72))
    assert np.array_equal(kept, sent_again)


def test_only_the_ghost_planes_in_use_travel():
    mesh = Mesh(Team.start(), 20, ghosts=3)
    mesh.clear()
    plane = 20 * 32 * 4  # whose rows keep their ghost cells, and fill whole cache lines
    mesh.fold_ghosts(depths_for(CIC))
    assert mesh.team.comm.bytes_sent == plane
    mesh.fill_ghosts(depths_for(CIC, reach=2))
    assert mesh.team.comm.bytes_sent == 6 * plane


def test_the_middle_of_a_slab_is_transformed_while_its_ends_travel(comm, monkeypatch):
    team = Team.start(threads=1)
    mesh = Mesh(team, 12 * comm.size, ghosts=3)
    mesh.clear()
    events = []
    record(monkeypatch, events, team.comm, "send", lambda *_: "s")
    record(monkeypatch, events, team.comm, "wait", lambda *_: "w")
    record(monkeypatch, events, team.backend, "to_modes", lambda cells, *_: "f" * len(cells))
    record(monkeypatch, events, team.backend, "from_modes", lambda modes, *_: "b" * len(modes))
    Sweeper(team, mesh.size).solve(mesh, Stencil(0.0, 0.0), 1.0, Depths(2, 3))
    order = "".join(events)
    assert order.startswith(4 * "f" + 4 * "s" + 8 * "f" + "w")
    assert order.endswith(6 * "b" + 5 * "s" + 6 * "b" + "w")


def test_a_rank_works_on_its_own_particles_while_exports_travel(comm, monkeypatch):
    lattice = make_lattice(4 * comm.size, 4.0 * comm.size)
    team = lattice.team
    plane = lattice.side**2
    team.backend.round_particles = 2 * plane
    psi = lattice.zeros()
    psi[0, 0] = -1.0  # so the first of the two rounds has exports, and the second has none
    particles = lattice.particles(psi)
    mesh = Mesh(team, 2 * lattice.side, ghosts=1)
    mesh.clear()
    events = []

    def local_planes(these, *_, **__):
        return "h" * (these.count // plane) if these.placement.spacing else ""

    record(monkeypatch, events, team.comm, "send", lambda *_: "s")
    record(monkeypatch, events, team.comm, "wait", lambda *_: "w")
    record(monkeypatch, events, team.backend, "deposit", local_planes)
    record(monkeypatch, events, team.backend, "gather", local_planes)
    kept = exports.KeptRounds()
    deposit(mesh, particles, CIC, kept=kept)
    assert re.fullmatch("w*ssshhw+hh", "".join(events))
    events.clear()
    out = [lattice.zeros()[0].reshape(-1)]
    gather(mesh, particles, CIC, UNSHIFTED, reach=0, factor=1.0, out=out, kept=kept)
    assert "".join(events) == "shhwhh"
