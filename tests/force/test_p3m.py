from types import SimpleNamespace

import numpy as np
import pytest

import pmsim
from pmsim.force.pairs import CORE_PER_PLUMMER, PAIR_CUTOFF, Pairs
from pmsim.force.particle_mesh import ParticleMesh
from pmsim.force.pm import sharpening
from pmsim.mesh.windows import spline_window

from ..support.helpers import (
    acceleration,
    config,
    displacements,
    error,
    make_lattice,
    rms,
    sites,
    whole_force,
)
from ..support.reference import ewald_force, short_range_sum

pytestmark = pytest.mark.any_ranks


@pytest.fixture(scope="module")
def clustered():
    return displacements(pmsim.Simulation(config(24, 25.0)).run())


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.thorough
def test_against_an_ewald_sum(clustered, device, precision):
    stage = config(24, 25.0, force__late__method="p3m", force__late__softening=1e-4)
    lattice = make_lattice(24, 25.0, precision, device=device)
    found = acceleration(whole_force(lattice, stage), clustered)
    positions = (sites(24, 25.0) + clustered).reshape(-1, 3)
    expected = ewald_force(positions, positions[::47], 25.0)
    misses = np.linalg.norm(found.reshape(-1, 3)[::47] - expected, axis=1)
    assert rms(misses / np.linalg.norm(expected, axis=1)) < 0.02


def test_the_tree_makes_good_what_fd4_loses(clustered, monkeypatch):
    positions = (sites(24, 25.0) + clustered).reshape(-1, 3)
    expected = ewald_force(positions, positions[::47], 25.0)
    late = {"method": "treepm", "softening": 1e-4, "split": 0.8, "assignment": "tsc"}

    def bias():
        force = whole_force(make_lattice(24, 25.0), config(24, 25.0, force__late=late))
        found = acceleration(force, clustered).reshape(-1, 3)[::47]
        return np.mean((found * expected).sum(axis=1) / (expected**2).sum(axis=1)) - 1

    assert abs(bias()) < 0.003
    monkeypatch.setattr("pmsim.force.p3m.FD4_LOSS", 0.0)
    assert bias() < -0.008


def pair_sum(lattice, scale, softening):
    """The pair force alone, as something with `lattice` and `kick`."""

    def kick(psi, pi, factor):
        pairs = Pairs(lattice, psi, pi, PAIR_CUTOFF * scale, core=CORE_PER_PLUMMER * softening)
        with pairs.in_use():
            pairs.kick(factor)

    return SimpleNamespace(lattice=lattice, kick=kick)


@pytest.mark.parametrize("scale", [0.3, 1.0], ids=["many cells", "three cells"])
def test_pairs_are_a_direct_sum_and_conserve_momentum(device, scale):
    psi = np.random.default_rng(0).normal(0, 3, (10, 10, 10, 3))
    found = acceleration(pair_sum(make_lattice(10, 10.0, device=device), scale, 0.1), psi)
    assert error(found, short_range_sum(psi, 10, scale, 0.1)) < 0.004  # the polynomial's error
    assert abs(found.sum(axis=(0, 1, 2))).max() < 1e-12 * abs(found).sum()


def test_coincident_particles_in_one_cell_leave_other_ranks_empty(device):
    psi = 0.01 * np.random.default_rng(0).standard_normal((8, 8, 8, 3))
    psi[:4] = 0
    psi -= sites(8, 10.0)  # all at the corner, where the box wraps
    lattice = make_lattice(8, 10.0, device=device)
    lattice.team.backend.round_particles = 24
    found = acceleration(pair_sum(lattice, 0.5, 0.05), psi)
    assert error(found, short_range_sum(psi, 10, 0.5, 0.05)) < 1e-4


def test_threads_change_no_bit(clustered):
    results = []
    for threads in (1, 3):
        lattice = make_lattice(24, 25.0, "single")
        lattice.team.backend.threads = threads
        results.append(acceleration(pair_sum(lattice, 0.4, 0.05), clustered))
    assert np.array_equal(*results)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["p3m", "treepm"])
def test_substeps_converge_to_short_steps(method):
    def run(steps, substeps):
        late = {"method": method, "softening": 0.3, "substeps": substeps}
        start = {"method": "lpt", "redshift": 9}
        settings = config(
            12, 24, initial=start, time__steps=steps, time__spacing="a", time__z_end=1
        )
        return displacements(
            pmsim.Simulation(
                settings.replace({"force": {"late": late, "early": {"steps": 0}}})
            ).run()
        )

    fine = run(96, 1)
    errors = [error(run(steps, 4), fine) for steps in (12, 24)]
    assert errors[1] < 0.3 * errors[0] and errors[1] < 0.002, "they converge at second order"
    if method == "p3m":  # the tree's wider split gives the substeps much of the linear force too
        assert errors[0] < 0.5 * error(run(12, 1), fine)


def test_sharpening_restores_what_cic_takes():
    """A long wave of small amplitude must feel A = Ψ."""
    lattice, wave = make_lattice(32, 32.0), np.zeros((32, 32, 32, 3))
    wave[..., 0] = 0.25 + 1e-4 * np.sin(2 * np.pi * 3 * sites(32, 32)[..., 0] / 32)

    def loss(strength):
        taper = sharpening(strength, 32)
        found = acceleration(ParticleMesh(lattice, 32, spline_window("tsc"), taper=taper), wave)
        return abs(found[..., 0].std() / wave[..., 0].std() - 1)

    assert loss(1.0) < 0.25 * loss(0.0)  # TSC takes (kΔ)²/4, where CIC takes (kΔ)²/6
