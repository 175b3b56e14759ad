"""Individual time steps, against sums over all pairs in which every particle always drifts."""

from types import SimpleNamespace

import numpy as np
import pytest

import pmsim
from pmsim.force.pairs import PairSum
from pmsim.force.rungs import depths
from pmsim.force.substeps import Rung, RungSubsteps
from pmsim.force.tree import TreeWalk
from pmsim.parallel import domain
from pmsim.stepping.schedule import Step

from ..support.helpers import (
    collect,
    config,
    error,
    make_lattice,
    scatter,
    sites,
    velocities,
)
from ..support.reference import short_range_sum

pytestmark = pytest.mark.any_ranks

SIDE, SIZE, SCALE = 8, 10.0, 0.7
STEP = Step(1, 0.6, 0.5, 0.7, 0.6, "late")
KICKS, SOFTENINGS = (1, 4, 8), (0.5, 0.3, 0.2)
LATE = {"method": "p3m", "substeps": 8, "rungs": 3}


def every_particle_drifts(psi, pi, rungs):
    """One step of the short-range force, in 16 equal drifts."""
    of_pair = np.minimum.outer(rungs.ravel(), rungs.ravel())
    for tick in range(1, 17):
        psi = psi + STEP.half / 8 * pi
        pi = pi * (STEP.p if tick == 8 else 1)
        for rung, (kicks, softening) in enumerate(zip(KICKS, SOFTENINGS, strict=True)):
            if tick * kicks % 16 == 8:
                weight = STEP.kick / kicks / ((1 + STEP.p) / 2 if rung else 1)
                pi = pi + weight * short_range_sum(psi, SIZE, SCALE, softening, of_pair == rung)
    return psi, pi


def on_rungs(lattice, forces, psi, pi, rungs):
    found = lattice.team.backend.from_host(rungs[lattice.slabs.local].ravel(), np.uint8)
    substeps = RungSubsteps(lattice, STEP, list(map(Rung, KICKS, forces)), found)
    psi, pi = scatter(lattice, psi), scatter(lattice, pi)
    substeps.drift(psi, pi, STEP.p)
    substeps.kick(psi, pi)
    substeps.drift(psi, pi, 1.0)
    assert substeps.counts.tolist() == np.bincount(rungs.ravel(), minlength=3).tolist()
    return collect(lattice, psi), collect(lattice, pi)


def scattered(used):
    random = np.random.default_rng(0)
    return *random.normal(0, 3, (2, SIDE, SIDE, SIDE, 3)), random.choice(used, (SIDE,) * 3)


@pytest.mark.parametrize("used", [(0, 1, 2), (0,), (2,), (0, 2), (1, 2)], ids=str)
def test_a_step_is_that_of_direct_sums(device, used):
    psi, pi, rungs = scattered(used)
    if used == (0, 2):
        rungs[2:] = 0  # so other ranks have no deep particle
    lattice = make_lattice(SIDE, SIZE, device=device)
    found = on_rungs(lattice, [PairSum(lattice, SCALE, s) for s in SOFTENINGS], psi, pi, rungs)
    expected = every_particle_drifts(psi, pi, rungs)
    coasting = psi + STEP.half * (1 + STEP.p) * pi, STEP.p * pi
    for ours, theirs, free in zip(found, expected, coasting, strict=True):
        assert error(ours - free, theirs - free) < 0.004  # the polynomial's error
    pushes = found[1] - coasting[1]
    assert abs(pushes.sum(axis=(0, 1, 2))).max() < 1e-12 * abs(pushes).sum()


def weakened(force, times):
    def kick(psi, pi, factor, *arguments, **keywords):
        return force.kick(psi, pi, factor / times, *arguments, **keywords)

    return SimpleNamespace(kick=kick)


def test_the_tree_takes_rungs(device):
    """Far from the softening and the cut, where the two laws differ, it is the same sum."""
    psi, pi, rungs = scattered((0, 1, 2))
    psi, pi = 0.01 * psi - 0.9 * sites(SIDE, SIZE), 0.01 * pi
    lattice, results = make_lattice(SIDE, SIZE, device=device), []
    for force in (PairSum(lattice, SCALE, 1e-4), TreeWalk(lattice, 10, SCALE, 1e-4, 0.0)):
        gentle = weakened(force, 1e4)
        weak = weakened(force, 3e4)
        results.append(on_rungs(lattice, [gentle, weak, gentle], psi, pi, rungs)[1] - STEP.p * pi)
    assert error(*results) < 1e-3


def test_a_deep_rung_sorts_only_its_own_particles(monkeypatch, comm):
    def counting(team, particle_sets, itemsize):
        handled.append(int(comm.sum(particle_sets[0].count)))
        return fixed_point(team, particle_sets, itemsize)

    handled, fixed_point = [], domain._fixed_point
    monkeypatch.setattr(domain, "_fixed_point", counting)
    psi, pi, rungs = scattered((0,) * 20 + (1, 2))
    lattice = make_lattice(SIDE, SIZE)
    on_rungs(lattice, [PairSum(lattice, SCALE, 0.1)] * 3, psi, pi, rungs)
    assert sorted(handled) == [(rungs == 2).sum()] * 8 + [(rungs > 0).sum()] * 4 + [SIDE**3]


def test_rungs_follow_the_density(device):
    """Blocks of 64 and of 8 particles collapse to points of the mesh, and the rest stay on some."""
    psi, q = np.zeros((16, 16, 16, 3)), sites(16, 16.0)
    psi[:4, :4, :4], psi[8:10, :2, :2] = -q[:4, :4, :4], -q[:2, :2, :2]
    lattice = make_lattice(16, 16.0, device=device)
    found = lattice.team.backend.to_host(depths(lattice, scatter(lattice, psi), 16, [2, 12]))
    expected = np.zeros((16, 16, 16))
    expected[:4, :4, :4], expected[8:10, :2, :2] = 2, 1
    assert np.array_equal(found, expected[lattice.slabs.local].ravel())


def test_a_run_conserves_momentum_and_fills_its_rungs():
    simulation = pmsim.Simulation(
        config(16, 20, time__steps=12, force={"early": {"steps": 0}, "late": LATE})
    )
    v = velocities(simulation.run())
    assert abs(v.mean(axis=(0, 1, 2))).max() < 1e-10 * v.std()
    counts = [int(n) for n in simulation.remarks[0].split(":")[1].split()]
    assert sum(counts) == 16**3 and len(counts) == 3 and min(counts) > 100


@pytest.mark.parametrize(
    ("late", "words"),
    [
        ({"method": "p3m", "rungs": 2}, "substeps = 2"),
        ({"method": "p3m", "rungs": 4, "substeps": 12}, "substeps = 16"),
        ({"method": "pm", "rungs": 2}, 'rungs is for method = "p3m" or "treepm"'),
    ],
)
def test_rungs_without_their_kicks_are_refused(late, words):
    with pytest.raises(pmsim.InputError, match=words):
        pmsim.Simulation(config(force__late=late))
