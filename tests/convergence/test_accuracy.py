"""`pmsim accuracy` on whole runs."""

import json
import re

import numpy as np
import pytest

import pmsim
from pmsim.convergence.accuracy import judge
from pmsim.convergence.ends import rows_at_the_ends
from pmsim.convergence.trials import Trials, side_of_the_test
from pmsim.parallel.communicator import Communicator
from pmsim.parallel.launch import world
from pmsim.parallel.team import Team
from pmsim.plan.plan import make_plan
from pmsim.suites.rows import Options, Suite

from ..cli.test_commands import invoke
from ..support.helpers import ROOT, config

LARGE = config(2048, 4096, preset="nbody", time__z_end=1, compute__precision="single")
EARLY = config(512, 2048, preset="pm", time__z_end=3)
known = {}


def judged(changes, particles=32):
    report = judge(LARGE.replace(changes), Team.start(), particles=particles, known=known)
    return report, " ".join(report.advice)


def at(report, errors):
    """The error around k = 0.5, at the last output."""
    return errors[-1][abs(report.k - 0.5) < 0.15].mean()


def test_it_tells_good_runs_from_bad_ones_and_names_the_cause():
    report, advice = judged({}, particles=48)  # with fewer, the orbits in one cluster decide P2
    assert abs(report.power[:, report.k < 0.5]).max() < 0.01
    for name in ("P0", "P2"):
        assert abs(at(report, report.same_particles[name])) < 0.01
    assert "steps:" not in advice and "force is too soft" not in advice and "particles" in advice

    report, advice = judged({"preset": "paper", "time.steps": 4})
    assert -0.09 < at(report, report.power) < -0.03 and 'preset = "nbody"' in advice
    assert report.reach["P"][0.01][0].k < 0.4
    assert 3 < -float(re.search(r"error at k = 0.5 +(\S+) ±", str(report))[1]) < 9

    report, advice = judged({"time.steps": 3})
    assert abs(at(report, report.power)) > 0.05 and "Too few steps" in advice


def test_the_small_run_has_the_steps_and_the_forces_of_the_large_one():
    changes = {"force.late": {"mesh": 1500, "method": "p3m"}, "output.redshifts": [4, 1]}
    large = make_plan(config(1000, 1500, time__steps=30).replace(changes), Communicator())
    small = make_plan(Trials(large, 16).as_it_is(), Communicator())
    for ours, theirs in zip(small.steps, large.steps[: large.outputs[-1]], strict=True):
        assert ours.stage == theirs.stage and ours[:5] == pytest.approx(theirs[:5])
    assert small.config.force.late.mesh == 24 and small.config.box.spacing == 1.5
    odd = config(1000, 2000, force__late__mesh=1100)
    assert side_of_the_test(odd, None, ranks=1) == 50 and side_of_the_test(LARGE, None, 101) == 102


@pytest.mark.any_ranks
def test_the_command_writes_its_figures_and_leaves_the_run_alone(folder, comm, monkeypatch):
    monkeypatch.chdir(folder)
    settings = EARLY.replace({"output.halos": True, "output.redshifts": [5, 3]})
    comm.on_root(lambda: (folder / "run.toml").write_text(settings.to_toml()))
    table = comm.broadcast(invoke("accuracy", "run.toml", "--particles", 16))
    assert "P2 up to k" in table and "too few halos" in table and "long waves" in table
    assert {path.name for path in folder.iterdir()} == {"run.toml", "accuracy.json", "accuracy.png"}

    figures = json.loads((folder / "accuracy.json").read_text())
    alone = pmsim.accuracy(settings, particles=16, comm=world() and world().Split(comm.rank))
    assert alone.redshifts.tolist() == figures["redshifts"] == [5, 3]
    for name in ("k", "power", "P0", "P2"):
        assert getattr(alone, name) == pytest.approx(np.array(figures[name]), abs=1e-8)
    stored = json.loads((ROOT / "tests/data/version_4/accuracy.json").read_text())
    assert stored.keys() <= figures.keys() and stored["pmsim_accuracy_version"] == 1


def test_nothing_is_written_into_the_runs_directory(folder, monkeypatch, warned):
    monkeypatch.chdir(folder)
    settings = EARLY.replace({"output.directory": ".", "time.z_end": 12})
    (folder / "run.toml").write_text(settings.to_toml())
    assert "P2 up to k" in invoke("accuracy", "run.toml", "--particles", 16)
    assert "--output" in warned() and len(list(folder.iterdir())) == 1


def test_a_suite_is_tried_at_the_ends_of_its_range():
    table = {"sigma8": [0.8, 0.6, 1.0, 0.7, 0.8], "omega_m": [0.3, 0.3, 0.3, 0.28, 0.32]}
    table["h"] = [0.7, 0.68, 0.68, 0.68, 0.68]
    assert rows_at_the_ends(Suite.of(EARLY, table, Options())) == [1, 2, 3, 4]
    reports = pmsim.accuracy(
        EARLY.replace({"time.z_end": 12}), {"sigma8": [0.8, 1.0, 0.6]}, particles=16
    )
    assert list(reports) == [1, 2] and reports[1].missing.variance > reports[2].missing.variance


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"initial": {"method": "snapshot", "snapshot": "ics"}}, {}, "cannot be scaled down"),
        ({"initial.density": "delta.npy"}, {}, "cannot be scaled down"),
        ({}, {"particles": 17}, "must be even"),
        ({}, {"particles": 8}, "from 16"),
        ({}, {"particles": 2048}, "reference|as it is"),
    ],
)
def test_what_cannot_be_tested_is_refused(changes, options, message):
    with pytest.raises(pmsim.InputError, match=message):
        pmsim.accuracy(LARGE.replace(changes), **options)


def test_a_suite_of_spectra_is_tried_at_its_ends(tmp_path):
    k = np.geomspace(1e-4, 100, 200)
    names = [str(tmp_path / f"{n}.txt") for n in range(3)]
    for name, amplitude in zip(names, (1, 0.5, 2), strict=True):
        np.savetxt(name, np.c_[k, amplitude * pmsim.Simulation(config()).linear_power(k, 0)])
    assert rows_at_the_ends(Suite.of(config(), {"initial.spectrum": names}, Options())) == [1, 2]
