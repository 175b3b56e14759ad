"""Runs that would be off: they are mended, or the user is told."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmsim
from pmsim.parallel.communicator import Communicator
from pmsim.plan import times
from pmsim.plan.plan import make_plan

from ..support.helpers import config, launch, refusal

CLOSE = [*np.linspace(0.7, 0.4, 8), 0]


def plan(**changes):
    return make_plan(config(16, 32, **changes), Communicator())


def longest(found):
    return np.diff([0, *(step.a for step in found.steps)]).max()


@given(
    st.sampled_from(["growth", "a"]),
    st.floats(0.01, 30),
    st.floats(1e-4, 0.1),
    st.integers(1, 9),
)
def test_no_outputs_make_a_step_over_twice_as_long(spacing, first, gap, count):
    redshifts = [0, *(first + gap * np.arange(count))]
    found = plan(time__spacing=spacing, output__redshifts=redshifts)
    assert longest(found) <= 2.00001 * longest(plan(time__spacing=spacing))
    assert found.check() == []
    reached = [found.steps[n - 1].redshift for n in found.outputs]
    assert reached == pytest.approx(sorted(redshifts, reverse=True))


def test_close_outputs_leave_the_power_today_as_it_is():
    def power(redshifts):
        settings = config(32, 64, output__redshifts=redshifts)
        found = pmsim.power_spectrum(pmsim.Simulation(settings).run())
        return found.power[abs(found.k - 1) < 0.12].mean()

    assert power(CLOSE) > 0.97 * power([0])
    assert any("added" in note for note in plan(output__redshifts=CLOSE).notes)


def test_the_users_own_steps_stay_with_a_warning():
    found = plan(time__steps=10, output__redshifts=CLOSE)
    assert len(found.steps) == 10 and "Raise time.steps" in found.check()[0]


@pytest.mark.any_ranks
def test_a_run_that_stopped_with_a_long_step_keeps_it(folder, monkeypatch, warned):
    output = {"directory": folder, "redshifts": CLOSE, "snapshot": "none"}
    settings = config(8, 16, output=output)
    with monkeypatch.context() as released:
        released.setattr(times, "TOO_LONG", np.inf)
        steps = len(pmsim.Simulation(settings).schedule)
        assert not pmsim.run(settings.replace({"checkpoint.max_minutes": 1e-9}))
    warned()
    assert pmsim.run(settings, resume=True) and "long step to z = 0.7 " in warned()
    assert f"step {steps}/{steps}:" in (folder / "run.log").read_text()


@pytest.mark.parametrize(
    "changes",
    [
        *({"output.redshifts": [z, 0]} for z in (100, 500, 1e3, 1e4, 1e6)),
        {"time.spacing": "log-a", "time.z_first": 1e5},
        {"initial.method": "lpt", "initial.redshift": 1e5, "time.spacing": "log-a"},
        {"cosmology.sigma8": 1e-6},
    ],
    ids=str,
)
def test_single_precision_is_right_or_warned_of(changes, warned):
    double = config(16, 250).replace(changes)
    single = double.replace({"compute.precision": "single"})
    expected = pmsim.power_spectrum(pmsim.Simulation(double).run()).power
    assert "precision" not in warned()
    found = pmsim.power_spectrum(pmsim.Simulation(single).run()).power
    is_warned = "precision" in warned()
    assert is_warned or found == pytest.approx(expected, rel=0.003)
    assert not is_warned or changes != {"output.redshifts": [100, 0]}


def test_a_faint_field_is_refused_in_the_default_precision():
    settings = pmsim.Config(box={"size": 250, "particles": 8}, output={"redshifts": [1e5, 0]})
    with pytest.raises(pmsim.InputError, match='precision = "double"'):
        pmsim.Simulation(settings)


@pytest.mark.parametrize(
    ("preset", "key", "value", "size"),
    [
        ("nbody", "time.steps", 10, "clusters' masses up to 32%"),
        ("nbody", "time.spacing", "log-a", "too low"),
        ("nbody", "force.late.softening", 0.2, "15% too low"),
        ("nbody", "force.late.shell_kicks", 0, "10% too low"),
        ("nbody", "force.late.method", "pm", "15%"),
        ("nbody", "force.early.steps", 0, "25% too high"),
        ("pm", "time.redshifts", [14, 3, 1, 0], "64% too low"),
        ("pm", "force.late.mesh", 16, "5% wrong"),
        ("pm", "force.late.gradient", "fd2", "4% too low"),
        ("pm", "force.late.sharpen_halos", 0, "5% too low"),
        ("nbody", "time.steps", 20, None),
        ("nbody", "force.late.softening", 0.02, None),
        ("nbody", "time.z_first", 49, None),
        ("pm", "time.steps", 80, None),
        ("pm", "force.late.mesh", 48, None),
        ("paper", "time.steps", 3, None),
    ],
)
def test_a_key_that_spoils_a_preset_is_named_with_the_error(preset, key, value, size):
    warnings = plan(preset=preset, **{key: value}).check()
    assert [text.startswith(key) and size in text for text in warnings] == [True] * bool(size)


@pytest.mark.parametrize(("sigma8", "side"), [(0.2, "below"), (0.6, ""), (1.0, ""), (3, "above")])
def test_amplitudes_that_presets_do_not_serve(sigma8, side):
    warnings = plan(preset="nbody", cosmology__sigma8=sigma8).check()
    assert [f"is {side} that" in text for text in warnings] == [True] * bool(side)


def test_virial_masses_in_a_strongly_closed_universe():
    closed = config(16, 20, time__steps=6, time__z_end=1, cosmology__omega_k=-0.9)
    state = pmsim.Simulation(closed.replace({"force.late.method": "p3m"})).run()
    with pytest.raises(pmsim.InputError, match="virial density"):
        pmsim.find_halos(state, overdensities=["vir"])
    assert pmsim.find_halos(state, overdensities=["200m"]).m200m.max() > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--ranks", 4], "limit of 2³¹"),
        (["--ranks", 4, "--set", "preset=pm", "--set", "output.halos=true"], "limit of 2³¹"),
        (["--ranks", 64, "--set", "output.directory=p.toml/out"], "Not a directory"),
    ],
)
def test_check_refuses_what_run_would(arguments, words, tmp_path):
    (tmp_path / "p.toml").write_text("box = {size = 4096, particles = 2048}")
    assert words in refusal(launch("check", "p.toml", *arguments, cwd=tmp_path))
