"""Features in any combination, stopped anywhere and resumed with other keys."""

import json
import os
import re
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import pmsim
from pmsim.cosmology.linear_power import eisenstein_hu
from pmsim.job.job import run_job

from ..support.helpers import config

pytestmark = pytest.mark.any_ranks
BASE = config(8, 120, halos={"min_members": 2, "linking_length": 0.5})
CONE = {"lightcone": {"z_max": 0.05, "nside": 2, "shells": 2}}
SURVEY = {"lightcone": CONE["lightcone"] | {"halos": True, "sources": [0.03]}}
WEDGE = {"lightcone": CONE["lightcone"] | {"halos": True, "z_min": 0.01, "ra": [300, 100]}}
TABLE = {"initial": {"spectrum": "transfer.dat", "spectrum_format": "camb-transfer"}}
P3M = {"force.late": {"method": "p3m", "substeps": 2}}
FEATURES = [
    [{"preset": name} for name in ("paper", "nbody", "pm")]
    + [{"preset": "nbody", "time.steps": 6}, P3M],
    [
        {},
        {"initial.method": "lpt", "initial.redshift": 49},
        {"initial.method": "snapshot", "initial.snapshot": "ics/snapshot_000.hdf5"},
        {"initial.noise": "noise.npy"},
    ],
    [{}, TABLE, TABLE | {"cosmology.m_nu": 0.2}],
    [{}, {"cosmology.f_nl": 100}],
    [{}, {"output.halos": True}, {"output": {"halos": True, "multipoles": True, "grid": 4}}],
    [{}, {"halos": {"overdensities": ["200c"], "subsample": 0.5}}],
    [{}, CONE, SURVEY, WEDGE, {"output.redshifts": [2, 0]}, {"time.z_end": 49}, {"time.z_end": 1}],
]
# The refusals that these features and changes may meet. Any other is a failure.
AT_THE_START = "but the snapshot|f_nl needs|outside the run|the lightcone needs a run|no core"
ON_RESUMING = "cannot resume|no core|needs its z_max|the cone holds nothing"
CHANGES = [
    {"time.z_end": 0},
    {"time.steps": 7},
    {"preset": "nbody"},
    {"force.late.softening": 0.9},
    {"force.late.shell": 0.3},
    {"force.late.mesh": 12},
    {"initial.seed": 2},
    {"initial.lpt_order": 3},
    {"output.halos": True},
    {"output.halos": False},
    {"halos.overdensities": ["vir"]},
    SURVEY,
    {"output.snapshot": "swift"},
    {"output.files": 2},
    {"output.grid": 6},
    {"output.power": False},
    {"output.redshifts": [0]},
    {"halos.member_ids": True},
    {"halos.min_members": 3},
    {"lightcone": {"z_max": 0.04, "nside": 1}},
    WEDGE,
    {"lightcone.maps": False},
    {"halos.number_density": 2e-6},
]


def changed(settings, layers):
    for changes in layers:
        settings = settings.replace(changes)
    return settings


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files}


def numbers(path):
    if path.suffix == ".txt":
        rows = (line.split() for line in path.read_text().splitlines() if line[0] != "#")
        return {"table": np.array(list(rows), float)}
    with h5py.File(path) as file:
        file.visit((names := []).append)
        found = {name: file[name][...] for name in names if isinstance(file[name], h5py.Dataset)}
        return found | {key: v for key, v in file.attrs.items() if not isinstance(v, str)}


def assert_same_products(resumed, anew):
    """Outputs are matched by their steps, since those of a resumed run keep their numbers."""
    ours, theirs = (json.loads((folder / "run.json").read_text()) for folder in (resumed, anew))
    assert [s["stage"] for s in ours["schedule"]] == [s["stage"] for s in theirs["schedule"]]
    assert sorted(ours["outputs"]) == theirs["outputs"]
    log, compared = (resumed / "run.log").read_text(), 0
    for name in theirs["files"]:
        twin = name
        for number, steps in enumerate(theirs["outputs"]):
            if f"_{number:03d}." in name:
                twin = name.replace(f"_{number:03d}.", f"_{ours['outputs'].index(steps):03d}.")
        first = twin.replace(".1.hdf5", ".0.hdf5")
        if not name.endswith((".hdf5", ".txt")) or name.startswith("gadget4"):
            continue
        if any(first in line for line in log.splitlines() if "Only a new run" in line):
            continue  # the user was told that it is missing or outdated
        found, expected, compared = numbers(resumed / twin), numbers(anew / name), compared + 1
        assert found.keys() == expected.keys(), name
        for key, values in expected.items():
            np.testing.assert_allclose(found[key], values, 1e-6, 1e-6, err_msg=f"{name} {key}")
    return compared


@pytest.fixture
def inputs(folder, comm, monkeypatch):
    """They are named by relative paths, as in a script."""
    monkeypatch.chdir(folder)
    k = np.geomspace(1e-4, 50, 300)
    transfer = np.c_[k, 1.9e7 * eisenstein_hu(0.3, 0, 0.67, 0)(k) ** 0.5]
    comm.on_root(lambda: np.savetxt("transfer.dat", transfer))
    comm.on_root(lambda: np.save("noise", np.random.default_rng(0).standard_normal((8, 8, 8))))
    pmsim.run(config(8, 120, time__redshifts=[49], output__directory="ics"))


def stopped_and_resumed(comm, features, stop, changes):
    """Returns how many files are those of a new run, or None after a refusal."""
    features, stop, changes = comm.broadcast((features, stop, changes))
    root = Path(comm.on_root(lambda: tempfile.mkdtemp(dir=".")))
    first, folder = changed(BASE, [*features, {"output.directory": root / "run"}]), root / "run"
    try:
        run_job(first, False, False, None, 0.0, stopping_after(stop))
    except pmsim.InputError as refusal:
        assert re.search(AT_THE_START, str(refusal)) and not folder.exists()
        return None
    before = comm.on_root(lambda: contents(folder))
    try:
        assert pmsim.run(changed(first, changes), resume=True)
    except pmsim.InputError as refusal:
        assert re.search(f"{ON_RESUMING}|{AT_THE_START}", str(refusal))
        assert changes and comm.on_root(lambda: contents(folder)) == before
        return None
    pmsim.run(pmsim.load_config(folder / "parameters.toml", {"output.directory": root / "anew"}))
    compared = assert_same_products(folder, root / "anew")
    assert compared or changes, "only a change can leave nothing to compare"
    return compared


@pytest.mark.thorough
def test_a_resumed_run_is_refused_or_repeatable(inputs, comm):
    outcomes = []

    @settings(
        max_examples=300 if os.environ.get("THOROUGH") else 24,
        phases=[Phase.generate],  # a rank that shrank a failure alone would hang the others
        suppress_health_check=list(HealthCheck),
    )
    @given(
        st.tuples(*map(st.sampled_from, FEATURES)),
        st.sampled_from([1, 2, 5, 8, 31, 99]),
        st.lists(st.sampled_from(CHANGES), max_size=3),
    )
    def try_one(features, stop, changes):
        outcomes.append(stopped_and_resumed(comm, features, stop, changes))

    try_one()
    assert sum(map(bool, outcomes)) > len(outcomes) / 4, "too few runs were compared"


def stopping_after(steps):
    answers = iter([None] * (steps - 1))
    return lambda: next(answers, "the test")


def test_initial_conditions_with_a_preset_go_on_to_today(folder):
    first = config(8, 60, preset="nbody", time__z_end=49, output__directory=folder / "run")
    assert pmsim.run(first) and pmsim.run(first.replace({"time.z_end": 0}), resume=True)
    stored = pmsim.load_config(
        folder / "run/parameters.toml", {"output.directory": folder / "anew"}
    )
    assert pmsim.run(stored) and assert_same_products(folder / "run", folder / "anew") == 4


def test_the_softening_in_use_is_the_one_recorded(folder):
    first = config(8, 60, time__z_end=3, output__directory=folder).replace(P3M)
    kept = pmsim.Simulation(first).config.force.late.softening
    assert pmsim.Simulation(first.replace({"time.z_end": 0})).config.force.late.softening != kept
    assert pmsim.run(first) and pmsim.run(first.replace({"time.z_end": 0}), resume=True)
    assert (folder / "run.log").read_text().count(f"softening {kept} Mpc/h") == 2
    assert pmsim.load_config(folder / "parameters.toml").force.late.softening == kept


def test_a_snapshot_keeps_its_format_and_its_parameter_text(folder, caplog, comm):
    first = config(8, time__steps=2, output__directory=folder)
    assert pmsim.run(first)
    for more in ({"output.grid": 4}, {"output.halos": True}):
        caplog.clear()
        assert pmsim.run(first.replace({"output.snapshot": "swift"} | more), resume=True)
        assert comm.any('was "gadget" and is now "swift"' in caplog.text)
    assert not (folder / "swift_000.yml").exists() and (folder / "halos_000.hdf5").exists()


def test_a_finished_lightcone_gets_its_picture_and_spectra(folder):
    cone = {"z_max": 0.5, "nside": 2}
    first = config(8, 2000, lightcone=cone, checkpoint__every_steps=9, output__power=False)
    whole = first.replace({"output": {"plots": True, "power": True, "directory": folder / "late"}})
    assert pmsim.run(first.replace({"output.directory": folder / "late"}))
    assert pmsim.run(whole, resume=True)
    assert pmsim.run(whole.replace({"output.directory": folder / "at once"}))
    for name in ("lightcone.png", "lightcone_spectra.txt"):
        assert (folder / "late" / name).read_bytes() == (folder / "at once" / name).read_bytes()
