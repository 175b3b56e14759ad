"""A parameter file keeps its results: each released preset against what its release gave."""

import numpy as np
import pytest

import pmsim

from .support.helpers import ROOT, config, displacements, error, velocities

RELEASED = ("fast", "balanced", "precise", "balanced-v2", "precise-v2")


@pytest.mark.any_ranks
@pytest.mark.parametrize("preset", RELEASED)
def test_a_released_preset_keeps_its_results(preset):
    stored = np.load(ROOT / "tests/data/presets_3.npz")
    settings = config(12, 18, preset=preset, initial__seed=3, output__redshifts=[2, 0.5, 0])
    simulation = pmsim.Simulation(settings)
    state = simulation.run()

    redshifts = [step.redshift for step in simulation.schedule]
    assert redshifts == pytest.approx(stored[f"{preset}/redshifts"], rel=1e-10)
    assert error(displacements(state)[::2, ::2, ::2], stored[f"{preset}/displacements"]) < 1e-7
    assert error(velocities(state)[::2, ::2, ::2], stored[f"{preset}/velocities"]) < 1e-7
    assert pmsim.power_spectrum(state).power == pytest.approx(stored[f"{preset}/power"], rel=1e-7)
