"""The pair force as an inner and an outer force: their sum, and a step against plain substeps."""

import numpy as np
import pytest
from scipy.special import erfc

import pmsim
from pmsim.force.lattice_growth import LATTICE_BOOST
from pmsim.force.pairs import Pairs
from pmsim.force.subcycling import Subcycling
from pmsim.stepping.schedule import Step

from ..support.helpers import (
    acceleration,
    collect,
    config,
    displacements,
    error,
    make_lattice,
    rms,
    scatter,
    sites,
    whole_force,
)
from ..support.reference import ewald_force, short_range_sum


@pytest.mark.any_ranks
@pytest.mark.parametrize("outer", [2, 1])
def test_both_parts_sum_to_the_force_with_the_narrow_core(device, outer):
    """In a step so short that nothing moves."""
    lattice = make_lattice(10, 10.0, device=device)
    whole = np.random.default_rng(0).normal(0, 3, (10, 10, 10, 3))
    psi = scatter(lattice, whole)
    pi = lattice.zeros()
    step = Step(1, 1.0, 1 - 1e-6, 1.0, 1 - 1.5e-6, "late")
    pairs = Pairs(lattice, psi, pi, cutoff=1.6, core=35 / 16 * 0.05, inner_cutoff=0.6)
    Subcycling(pairs, outer_kicks=outer, inner_kicks=4).advance(step, mesh_kick=lambda: None)
    found = collect(lattice, pi) / step.kick
    assert error(found, short_range_sum(whole, 10, 0.5, 0.05)) < 0.004  # the polynomial's error
    assert abs(found.sum(axis=(0, 1, 2))).max() < 1e-12 * abs(found).sum()


def test_p3m_by_sweeps_against_an_ewald_sum():
    clustered = displacements(pmsim.Simulation(config(24, 25.0)).run())
    late = {"method": "p3m", "softening": 1e-4, "poisson": "sweep"}
    force = whole_force(make_lattice(24, 25.0), config(24, 25.0, force__late=late))
    found = acceleration(force, clustered).reshape(-1, 3)[::47]
    positions = (sites(24, 25.0) + clustered).reshape(-1, 3)
    expected = ewald_force(positions, positions[::47], 25.0)
    misses = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert rms(misses) < 0.02


def test_the_lattice_boost_is_what_a_lattice_of_point_masses_lacks():
    """The dynamical matrix of a cubic lattice, by an Ewald sum, for long waves."""
    cells = np.stack(np.meshgrid(*[np.arange(-4, 5)] * 3), axis=-1).reshape(-1, 3)
    others = cells[cells.any(axis=1)]
    distance = np.linalg.norm(others, axis=1)
    bell = 4 / np.pi**0.5 * np.exp(-4 * distance**2)  # the split is at 1/2 of a spacing
    across = (erfc(2 * distance) / distance + bell) / distance**2
    along = 3 * across + 8 * bell

    def harmonics(waves, direction):
        squares = (waves**2).sum(axis=1)
        return np.sum((waves @ direction) ** 2 / squares * np.exp(-squares / 16))

    k = 0.2
    lacks = []
    for direction in np.random.default_rng(0).normal(size=(2000, 3)):
        direction /= np.linalg.norm(direction)
        far = harmonics(k * direction + 2 * np.pi * cells, direction)
        far -= harmonics(2 * np.pi * others, direction)
        tidal = along * (others @ direction / distance) ** 2 - across
        near = np.sum(tidal * (1 - np.cos(k * others @ direction))) / (4 * np.pi)
        lacks.append(1 - far - near)
    assert np.mean(lacks) == pytest.approx(LATTICE_BOOST * k**2 / 4, rel=0.05)
