"""The verdicts of `pmsim accuracy` on errors that are known."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import pmsim
from pmsim.convergence.comparison import twins
from pmsim.convergence.fair_seed import fair_seed
from pmsim.convergence.halo_verdicts import HaloComparison
from pmsim.convergence.long_waves import missing_waves
from pmsim.convergence.reach import FEW_MODES, UNCONVERGED, curve_of, reach_of
from pmsim.parallel.team import Team

K_BINS = np.arange(1, 25) + 0.5
K = 0.065 * K_BINS
MODES = 4 * np.pi * K_BINS**2
NOISE = np.random.default_rng(0).normal(size=len(K))


def reach(errors, coarse=0 * K, tolerance=0.01):
    return reach_of(curve_of(K, MODES, errors, coarse), tolerance)


def test_a_rising_error_leaves_each_tolerance_where_it_should():
    for tolerance, expected in ((0.01, 0.5), (0.05, 0.5 * 5**0.5)):
        found = reach(-0.04 * K**2 + 0.0005 * NOISE, tolerance=tolerance)
        assert found.k == pytest.approx(expected, rel=0.05) and not found.bound
        assert found.low < expected < found.high < 1.5 * found.low


def test_what_cannot_be_told_is_said():
    assert reach(0.001 * K).bound == ">" and not reach(0.001 * K).doubt
    assert reach(0.05 + 0 * K)[3:] == ("<", FEW_MODES)
    assert reach(0.05 * (-1) ** np.arange(len(K)) * (K > 0.6)).doubt == FEW_MODES
    blind = reach(0.001 * K, coarse=0.04 * K)
    assert blind.doubt == UNCONVERGED and blind.k == pytest.approx(0.5, rel=0.1)


def comparison(count, factor, bias=1.0):
    """There are 20·count/N halos above N particles, and ours are lighter by factor(N)."""
    generator = np.random.default_rng(0)
    members = 20 * count / (np.arange(2 * count) + 0.5)
    centres = generator.uniform(0, 1000, (len(members), 3))
    ours, theirs = (
        {"members": finer * n, "mass": n, "velocity_dispersion": n ** (1 / 3), "centre": centres}
        for finer, n in ((1, members * factor(members)), (8, members))
    )
    theirs["surroundings"] = generator.normal(1, 1, len(members))
    ours["surroundings"] = theirs["surroundings"] + bias - 1
    matched = twins(ours, theirs, box_size=1000, spacing=1, finer=8)
    return HaloComparison(ours, theirs, matched, particle_mass=1, min_members=20).verdict("mass")


def test_halos_that_lack_five_particles_are_counted_from_a_hundred():
    found = comparison(50_000, lambda members: 1 - 5 / members)
    assert found.counts_from.mass == pytest.approx(100, rel=0.27) and not found.counts_from.bound
    assert found.mass.error == pytest.approx(-0.05, abs=0.004)
    assert found.dispersion.error == pytest.approx(found.mass.error / 3, rel=0.05)


def test_the_bias_is_judged_at_the_same_number_of_halos():
    found = comparison(50_000, lambda members: 0.8, bias=0.95).bias
    assert found.error == pytest.approx(-0.05, abs=0.001) and found.uncertainty < 0.001
    assert np.isnan(comparison(20, lambda members: 1.0).bias.error)


def test_light_halos_and_few_halos_get_no_mass():
    assert comparison(5000, lambda members: 0.6).counts_from.bound == ">"
    few = comparison(20, lambda members: 1.0)
    assert np.isnan([few.counts_from.mass, few.mass.error]).all()


def test_the_missing_variance_of_a_simple_spectrum():
    def spectrum(k):
        return k * np.exp(-k / 0.02)

    edge = (6 * np.pi**2) ** (1 / 3) / 200
    found = missing_waves(spectrum, box_size=200)
    variance = quad(lambda k: k**2 * spectrum(k), 0, edge)[0] / (2 * np.pi**2)
    assert found.variance == pytest.approx(variance, rel=1e-3)
    assert found.velocity_share == pytest.approx(quad(spectrum, 0, edge)[0] / 0.02**2, rel=1e-3)


def test_the_small_box_has_its_share_of_clusters():
    """The share of a linear field's volume that collapses into 2·10¹⁴ Msun/h or more by today."""

    def settings(seed):
        return pmsim.Config(box={"size": 50, "particles": 32}, initial={"seed": seed})

    def collapsed(seed):
        k = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(32, 50 / 32 / 2 / np.pi)] * 3), axis=0)
        x = np.maximum(8 * k, 1e-3)
        modes = np.fft.fftn(pmsim.linear_density(settings(seed)))
        return (np.fft.ifftn(modes * 3 * (np.sin(x) - x * np.cos(x)) / x**3).real > 1.686).mean()

    expected = norm.sf(1.686 / 0.8)
    plans = (pmsim.Simulation(settings(seed)).plan for seed in (1, 101, 201))
    chosen = [fair_seed(plan, 50, 1.0, Team.start()) for plan in plans]
    assert list(map(collapsed, chosen)) == pytest.approx([expected] * 3, rel=0.3)
    assert np.median(list(map(collapsed, range(1, 20)))) < 0.7 * expected
