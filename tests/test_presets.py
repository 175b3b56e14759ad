"""The presets against Gadget-4 on the same particles, and what they do to a parameter file."""

import tomllib
from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree

import pmsim
from pmsim.parallel.communicator import Communicator
from pmsim.plan.plan import make_plan

from .support.helpers import ROOT, config, launch

DATA = ROOT / "tests" / "data"
TARGETS = {  # the largest error in P up to each k, and the least halos whose counts hold
    "nbody": ({1.0: 0.01, 2.0: 0.015}, 20),
    "pm": ({0.5: 0.015}, 50),
}


# Of the counts from so many members, under rounding: the largest rms of six runs, 3e-7 apart in σ8.
# The presets lie at 1.00 to 1.04, so an error of 10% either way fails.
SCATTER = {20: 0.004, 50: 0.006, 100: 0.007}


def plan(preset, side=16, size=32, **changes):
    return make_plan(config(side, size, preset=preset, **changes), Communicator())


@cache
def continued_by_gadget(preset):
    box = {"size": 128, "particles": 64}
    settings = pmsim.Config(preset=preset, box=box, initial={"seed": 2026})
    if preset == "nbody":  # Gadget-4 took the lattice as it is, with its slow growth
        settings = settings.replace({"force.late": {"lattice_boost": 0, "lattice_pattern": 0}})
    return pmsim.Simulation(settings).run()


@pytest.mark.parametrize("preset", TARGETS)
def test_against_gadget4(preset):
    gadget, state = np.load(DATA / "gadget4_128.npz"), continued_by_gadget(preset)
    errors = abs(pmsim.power_spectrum(state, mesh=128).power / gadget["power"] - 1)
    members = pmsim.find_halos(state, linking_length=0.2).members
    limits, least = TARGETS[preset]
    for k, limit in limits.items():
        assert errors[: np.searchsorted(gadget["k"], k) + 1].max() < limit
    for count in (count for count in SCATTER if count >= least):
        ratio = (members >= count).sum() / (gadget["halo_members"] >= count).sum()
        assert 0.95 < ratio < 1.05 + 3 * SCATTER[count]


def test_the_spherical_masses_of_subfind():
    theirs = np.load(DATA / "subfind_128.npz")
    ours = pmsim.find_halos(continued_by_gadget("nbody"), overdensities=["200c"])
    large = theirs["members"] >= 100
    apart, twins = KDTree(ours.centre, boxsize=128).query(theirs["centre"][large])
    assert np.median(apart) < 0.3
    assert np.median(ours.m200c[twins] / theirs["m200c"][large]) == pytest.approx(1, abs=0.03)


def test_the_users_keys_win_and_all_is_shown():
    found = plan("nbody", time__steps=7, force__late__substeps=6, force__early__gradient="fd2")
    shown = tomllib.loads(found.config.to_toml())
    assert (shown["time"]["steps"], shown["time"]["integrator"]) == (7, "bullfrog")
    assert (shown["force"]["early"]["gradient"], shown["force"]["early"]["interlace"]) == ("fd2", 1)
    late = shown["force"]["late"]
    assert (late["method"], late["substeps"], late["split"]) == ("p3m", 6, 0.8) and late[
        "softening"
    ]
    assert plan("nbody", force__late__method="pm").config.force.late.assignment == "cic"
    assert plan("pm", force__late__method="p3m").config.force.late.sharpen == 0


def softening(preset, **changes):
    return plan(preset, **changes).config.force.late.softening


def test_softening_follows_the_step():
    few, many = (
        softening("paper", time={"steps": n, "spacing": "a"}, force__late__method="p3m")
        for n in (25, 100)
    )
    assert few / many == pytest.approx(2, rel=0.01)


def test_nbodys_softening_follows_the_users_own_steps_and_kicks():
    own = softening("nbody")
    assert own == pytest.approx(2 / 28.5, rel=1e-3) == softening("nbody", time__steps=100)
    assert softening("nbody", output__redshifts=[3, 1.01, 1, 0.2, 0]) == own
    assert 0.35 < softening("nbody", time__steps=4) < 0.5
    assert softening("nbody", time__redshifts=[14, 1.5, 0.5, 0]) > 5 * own
    assert softening("nbody", force__late__shell_kicks=0) > 2 * own
    assert softening("nbody", time__steps=4, force__late__softening=0.05) == 0.05
    (warning,) = plan("nbody", time__steps=2).check()
    assert warning.startswith("time.steps")


def test_the_default_is_nbody_on_its_tuned_path(tmp_path):
    (tmp_path / "p.toml").write_text("[box]\nsize = 32\nparticles = 16\n")
    result = launch("run", "p.toml", cwd=tmp_path, ranks=2)
    log = (tmp_path / "output/run.log").read_text()
    assert result.returncode == 0 and 'preset "nbody": 27 bullfrog steps' in log
    assert log.count("inner kicks, ") == 26 and "sweep" in log
    (tmp_path / "named.toml").write_text(
        'preset = "nbody"\n[box]\nsize = 32\nparticles = 16\n[output]\ndirectory = "named"\n'
    )
    assert launch("run", "named.toml", cwd=tmp_path, ranks=2).returncode == 0
    found, expected = (
        np.loadtxt(tmp_path / name / "power_000.txt") for name in ("output", "named")
    )
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("preset", TARGETS)
@pytest.mark.parametrize(
    "changes",
    [
        {"time__z_end": 49},
        {"time__z_end": 1, "output__redshifts": [3, 1.001, 1]},
        {"output__redshifts": list(np.linspace(0, 30, 70))},
        {"time__redshifts": [9, 3, 0]},
        {"initial__method": "lpt", "initial__redshift": 20},
    ],
    ids=lambda changes: str(changes)[:40],
)
def test_any_outputs_and_any_end(preset, changes):
    found = plan(preset, **changes)
    reached = [found.steps[n - 1].redshift for n in found.outputs]
    assert reached == pytest.approx(found.config.output.redshifts)
    assert len(found.check()) == ("time__redshifts" in changes)  # which are too few


def test_a_crowded_box_says_that_it_takes_the_tree():
    assert "pairs summed directly" in plan("nbody").notes[-1]
    assert "by a tree" in plan("nbody", size=1).notes[-1]
    crowded, tree = (
        pmsim.Simulation(config(12, 0.8, time__steps=3, force__late=late)).run()
        for late in (
            {"method": "p3m", "softening": 0.01},
            {"method": "treepm", "softening": 0.01, "split": 0.8, "assignment": "tsc"},
        )
    )
    assert pmsim.residual(crowded, tree) == 0


def test_a_file_of_the_first_release_keeps_its_results(tmp_path):
    stored = ROOT / "tests" / "data" / "version_1"
    pmsim.run(pmsim.load_config(stored / "parameters.toml", {"output.directory": tmp_path}))
    found, expected = (np.loadtxt(folder / "power_000.txt") for folder in (tmp_path, stored))
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("sigma8", [0.6, 0.8, 1.0])
def test_the_early_stage_ends_just_at_the_density_that_is_set(sigma8):
    keys = {"time": {"steps": 16, "spacing": "a"}, "force__early__until": 0.33}
    found = plan("paper", cosmology__sigma8=sigma8, output__redshifts=[1, 0], **keys)
    last = [step for step in found.steps if step.stage == "early"][-1]
    assert last.D_end * found.start.rms == pytest.approx(0.33) and len(found.steps) == 16
    near = plan("paper", cosmology__sigma8=sigma8, output__redshifts=[1.01 * last.redshift], **keys)
    assert min(np.diff([step.a for step in near.steps])) > 0.03
