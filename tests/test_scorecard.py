"""A quick form of each row of the scorecard, in the box with clusters. Errors are in per cent."""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from .support.helpers import ROOT

sys.path.append(str(ROOT / "validation"))
import scores

BOX = scores.CLUSTERS
FINER = scores.load(ROOT / "tests" / "data" / "scorecard_finer.npz")
CONVERGED = scores.load(ROOT / "tests" / "data" / "scorecard_converged.npz")


@cache
def run(preset):
    return scores.simulate(BOX.config(preset), mesh=2 * BOX.side)


def spectrum_error(preset, name, kd):
    reference = FINER if name == "P" else CONVERGED
    return abs(scores.spectrum_error(run(preset), reference, name, kd / BOX.spacing))


@pytest.mark.parametrize(
    ("preset", "earlier", "name", "kd", "limit"),
    [
        ("nbody", "precise-v2", "P", 1, 1.0),
        ("nbody", "precise-v2", "P", 2, 1.5),
        ("nbody", "precise-v2", "P0", 1, 1.0),
        ("nbody", "precise-v2", "P2", 1, 1.0),
        ("pm", "fast", "P", 1, 1.5),
    ],
)
def test_spectra(preset, earlier, name, kd, limit):
    assert spectrum_error(preset, name, kd) < limit < spectrum_error(earlier, name, kd)


def test_matched_halos():
    def worst(preset, name):
        return abs(scores.halo_error(run(preset), CONVERGED, name, 50, BOX))

    assert worst("nbody", "m200c") < 3
    assert worst("nbody", "velocity_dispersion") < 3 < worst("precise-v2", "velocity_dispersion")


@pytest.mark.parametrize("least", [20, 50])
def test_pm_counts_halos_no_worse_than_fast(least):
    now, before = (abs(scores.count_error(run(name), CONVERGED, least)) for name in ("pm", "fast"))
    assert now <= before


def test_jumps():
    def jump(preset, name, *ends):
        return scores.largest_jump(
            replace(BOX, side=24).config(preset), name, np.linspace(*ends, 7)
        )

    for preset in ("nbody", "pm"):
        assert jump(preset, "sigma8", 0.6, 1.0) < 0.3
        assert jump(preset, "omega_m", 0.2, 0.45) < 0.3
    assert jump("fast", "sigma8", 0.6, 1.0) > 0.3
