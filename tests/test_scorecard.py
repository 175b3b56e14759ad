"""A quick form of each row of the scorecard, in the box with clusters. Errors are in per cent."""

import sys
from functools import cache

import numpy as np
import pytest

from pmsim.config.presets import PRESETS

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
    if kd > 1:  # where today's few clusters scatter by a fifth of the limit, under rounding alone
        reference = {z: output for z, output in reference.items() if z > 0}
    return abs(scores.spectrum_error(run(preset), reference, name, kd / BOX.spacing))


@pytest.mark.parametrize(
    ("preset", "name", "kd", "limit"),
    [
        ("nbody", "P", 1, 1.0),
        ("nbody", "P", 2, 1.5),
        ("nbody", "P0", 1, 1.0),
        ("nbody", "P2", 1, 1.0),
        ("pm", "P", 1, 1.5),
    ],
)
def test_spectra(preset, name, kd, limit):
    assert spectrum_error(preset, name, kd) < limit < spectrum_error("paper", name, kd)


@pytest.mark.parametrize("name", ["m200c", "velocity_dispersion"])
def test_matched_halos(name):
    """Those of 50 to 100 particles at three redshifts together, as each has only a hundred."""

    def error(preset):
        found = [scores.matched(run(preset)[z], CONVERGED[z], name, BOX, 50) for z in (1, 0.5, 0)]
        return 100 * abs(np.median(np.concatenate(found)) - 1)

    assert error("nbody") < 3 < error("pm")


@pytest.mark.parametrize(("name", "limit"), [("P0", 2), ("P2", 4)])
def test_pm_follows_nbody_in_redshift_space(name, limit):
    pm, paper = (
        abs(scores.spectrum_error(run(preset), run("nbody"), name, 1 / BOX.spacing))
        for preset in ("pm", "paper")
    )
    assert pm < limit < paper


@pytest.mark.parametrize("preset", ["nbody", "pm"])
def test_the_stated_accuracy_holds_against_more_particles(preset):
    stated = PRESETS[preset]
    for name, (limit, kd) in (("P", stated.accuracy), ("P0", stated.redshift_accuracy)):
        ours, plain = (
            abs(scores.spectrum_error(run(each), FINER, name, kd / BOX.spacing))
            for each in (preset, "paper")
        )
        assert ours < limit < plain


@pytest.mark.parametrize("preset", ["nbody", "pm"])
def test_no_direction_is_preferred(preset):
    ours, plain = (abs(scores.spread_error(run(each), FINER, BOX)) for each in (preset, "paper"))
    assert ours < 1.5 < plain


@pytest.mark.parametrize("preset", ["nbody", "pm"])
def test_halos_are_as_many_as_with_more_particles(preset):
    ours, plain = (abs(scores.count_error(run(each), FINER, 20)) for each in (preset, "paper"))
    assert ours < 6 < plain


def test_the_bias_of_pm():
    assert abs(scores.bias_error(run("pm"), FINER)) < 3


def test_concentrations_that_are_not_measured():
    assert abs(scores.concentration_error(run("nbody"), FINER, BOX)) < 5


def test_jumps():
    """In a smaller box, the orbits in its few halos would scatter by as much as the limit."""

    def jump(preset, name, *ends):
        return scores.largest_jump(BOX.config(preset), name, np.linspace(*ends, 4))

    for preset in ("nbody", "pm"):
        assert jump(preset, "sigma8", 0.9, 1.0) < 0.3
        assert jump(preset, "omega_m", 0.25, 0.3) < 0.3
    # Here the early stage gains a step at some amplitude, and the two forces differ much.
    switching = BOX.config("paper").replace({"time.spacing": "a", "force.late.sharpen": 1.5})
    assert scores.largest_jump(switching, "sigma8", np.linspace(0.6, 1.0, 11)) > 0.3
