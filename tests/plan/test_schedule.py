import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmsim import InputError
from pmsim.initial.start import Arguments
from pmsim.parallel.communicator import Communicator
from pmsim.plan.plan import make_plan

from ..support.helpers import config


def plan(**changes):
    return make_plan(config(**changes), Communicator())


def test_each_spacing_is_even_in_its_own_time():
    assert [s.D_end for s in plan(time__steps=4).steps] == pytest.approx([0.25, 0.5, 0.75, 1])
    assert [s.a for s in plan(time__steps=2, time__spacing="a").steps] == pytest.approx([0.5, 1])
    steps = plan(time__steps=3, time__spacing="log-a", time__z_first=99).steps
    assert [step.a for step in steps] == pytest.approx([0.01, 0.1, 1])
    assert [s.redshift for s in plan(time__redshifts=[36, 9, 0]).steps] == pytest.approx([36, 9, 0])


@given(
    st.sets(st.integers(0, 200), max_size=6),
    st.integers(0, 5),
    st.sampled_from(["growth", "a", "log-a"]),
    st.sampled_from([{}, {"initial__method": "lpt", "initial__redshift": 50}]),
)
def test_every_output_ends_a_step(quarters, spare, spacing, start):
    redshifts = sorted((quarter / 4 for quarter in quarters), reverse=True)
    steps = len({0, *redshifts}) + spare
    found = plan(time__steps=steps, time__spacing=spacing, output__redshifts=redshifts, **start)
    times = [found.start.a] + [step.a for step in found.steps]
    assert len(found.steps) == steps and times[-1] == 1 and (np.diff(times) > 0).all()
    assert [1 / times[n] - 1 for n in found.outputs] == pytest.approx(redshifts)


def test_the_early_force_lasts_while_the_flow_is_single_stream():
    def early(**changes):
        return sum(step.stage == "early" for step in plan(**changes).steps)

    assert early(size=10) == 1
    assert early(size=5000) == 10
    assert early(force__early__steps=3) == 3
    assert early(force__early__steps=0) == 0
    assert early(initial__method="lpt", initial__redshift=1) == 0
    wave = np.broadcast_to(np.sqrt(2) * np.cos(np.arange(16) * np.pi / 8), (16, 16, 16))
    stages = [step.stage for step in make_plan(config(), Communicator(), Arguments(wave)).steps]
    assert stages == ["early"] * 3 + ["late"] * 7  # an rms of 1, with D_mid = 0.05, 0.15, ...


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time__steps": 2, "output__redshifts": [2, 1]}, "Raise time.steps to at least 3"),
        ({"time__z_end": 1, "output__redshifts": [0]}, "outside the run"),
        ({"time__redshifts": [3, 0], "output__redshifts": [1]}, "never interpolated"),
        ({"initial__method": "lpt", "initial__redshift": 1, "time__z_end": 2}, "Lower time.z_end"),
        ({"time__spacing": "log-a", "time__z_end": 50}, "z_first"),
        ({"force__late__method": "treepm", "force__late__softening": 50}, "softening"),
    ],
)
def test_impossible_plans(changes, message):
    with pytest.raises(InputError, match=message):
        plan(**changes).check()


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, None),
        ({"force__late__deconvolve": True}, "harmonics"),
        ({"force__late__gradient": "spectral"}, "harmonics"),
        ({"force__early__resample": 3}, "beats"),
        ({"force__early__resample": 4}, None),
    ],
)
def test_warnings_about_the_force(changes, warning):
    assert [warning in text for text in plan(**changes).check()] == [True] * bool(warning)
