"""Parameter files and pickles of earlier releases, and what is said of removed presets and keys."""

import pickle
import re
import tomllib

import numpy as np
import pytest

import pmsim
from pmsim import Config, InputError, load_config

from ..support.helpers import ROOT, launch

DATA = ROOT / "tests" / "data"
BOX = "[box]\nsize = 24\nparticles = 8\n"
OF_VERSION_2 = [DATA / "version_5/parameters.toml", DATA / "version_6/stopped/parameters.toml"]
STORED = sorted({*DATA.rglob("parameters.toml")} - {*OF_VERSION_2})


def load(tmp_path, text, changes=None):
    (tmp_path / "p.toml").write_text(text)
    return load_config(tmp_path / "p.toml", changes)


@pytest.mark.parametrize(
    ("head", "preset"),
    [
        ("", "nbody"),
        ("version = 2\n", "nbody"),
        ("version = 1\n", "paper"),
        ('version = 1\npreset = "pm"\n', "pm"),
        ('preset = "Paper"\n', "paper"),
    ],
)
def test_the_version_tells_what_no_preset_means(tmp_path, head, preset):
    loaded = load(tmp_path, head + BOX)
    assert loaded == Config(preset=preset, box={"size": 24, "particles": 8})
    written = tomllib.loads(loaded.to_toml())
    assert (written["version"], written["preset"]) == (2, preset)


@pytest.mark.parametrize("head", ["", "version = 1\n", "version = 2\n"])
@pytest.mark.parametrize(
    ("name", "successor"),
    [
        ("fast", "pm"),
        ("Fast", "pm"),
        *((n, "nbody") for n in ("balanced", "precise", "balanced-v2", "precise_v2")),
    ],
)
def test_a_removed_preset_is_refused_with_the_line_to_write(tmp_path, head, name, successor):
    with pytest.raises(InputError, match=f'write preset = "{successor}".*parameters.toml'):
        load(tmp_path, f'{head}preset = "{name}"\n{BOX}')


@pytest.mark.parametrize("head", ["", "version = 1\n"])
@pytest.mark.parametrize("line", ["rungs = 3", "eta = 0.05", "collapsed = 20"])
@pytest.mark.parametrize("stage", ["early", "late"])
def test_a_removed_key_is_refused_with_the_line_to_write(tmp_path, head, line, stage):
    with pytest.raises(InputError, match=f'{line.split()[0]}.*write preset = "nbody"'):
        load(tmp_path, f'{head}{BOX}[force.{stage}]\nmethod = "p3m"\n{line}')


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"preset": None}, 'preset = "paper"'),
        ({"preset": "fast"}, 'preset = "pm"'),
        ({"preset": ["pm"]}, "'nbody', 'pm' or 'paper'"),
        ({"force.late.rungs": 2}, "Rungs were removed"),
        ({"version": 1}, "load_config"),
    ],
)
def test_changes_to_a_stored_file_are_not_migrated(changes, words):
    path = DATA / "stopped_4/fast/run/parameters.toml"
    for change in (lambda: load_config(path, changes), lambda: load_config(path).replace(changes)):
        with pytest.raises(InputError, match=re.escape(words)):
            change()


@pytest.mark.parametrize("path", STORED, ids=lambda path: str(path.parent.relative_to(DATA)))
def test_every_stored_value_keeps_its_meaning(path):
    stored = tomllib.loads(path.read_text())
    now = tomllib.loads(pmsim.Simulation(load_config(path)).config.to_toml())
    assert now["preset"] == (
        stored["preset"] if stored.get("preset") in ("nbody", "pm") else "paper"
    )
    if "own-steps" in str(path):  # a new run's softening follows the steps
        assert now["force"]["late"]["softening"] > 2 * stored["force"]["late"].pop("softening")
    if now["preset"] == "nbody":  # which a new run has retuned
        assert stored["force"]["early"].pop("assignment") != now["force"]["early"]["assignment"]
    for name, table in stored["force"].items():
        kept = {k: v for k, v in table.items() if k not in ("rungs", "collapsed", "eta")}
        assert kept.items() <= now["force"][name].items()
    for name in ("box", "cosmology", "initial", "time"):
        assert stored[name].items() <= now[name].items()


@pytest.mark.parametrize("path", OF_VERSION_2, ids=lambda path: path.parent.name)
def test_a_file_of_version_2_is_written_back_as_it_is(path):
    now = tomllib.loads(pmsim.Simulation(load_config(path)).config.to_toml())
    for name in ("version", "preset", "box", "cosmology"):
        assert now[name] == tomllib.loads(path.read_text())[name]


@pytest.mark.parametrize("name", ["fast", "balanced-v2", "no-preset", "nbody"])
def test_another_preset_takes_the_place_of_a_stored_one(name, warned):
    path = DATA / "stopped_4" / name / "run/parameters.toml"
    expected = load_config(DATA / "stopped_4" / name / "given.toml", {"preset": "pm"}).completed()
    for found in (load_config(path, {"preset": "pm"}), load_config(path).replace({"preset": "pm"})):
        assert (found.time, found.force) == (expected.time, expected.force)
        pmsim.Simulation(found)
        assert "stored by" not in warned()


def test_the_meshes_of_a_removed_preset_still_follow_the_box():
    stored = load_config(DATA / "stopped_4/fast/run/parameters.toml", {"box.particles": 32})
    assert (stored.force.early.mesh, stored.force.late.mesh) == (64, 64)


@pytest.mark.parametrize("release", [2, 3, 4])
def test_a_pickled_state_opens_whole(release, tmp_path):
    """Its run is repeated. It is also the first thing that a new process loads."""
    path = DATA / "pickles" / f"state_{release}.pickle"
    settings = Config(
        preset="paper",
        box={"size": 40, "particles": 8},
        cosmology={"omega_m": 0.32, "w0": -0.9},
        time={"steps": 3, "z_end": 0.5},
    )
    again = pmsim.Simulation(settings).run()
    state = pickle.loads(path.read_bytes())
    assert state.cosmology == again.cosmology and state.redshift == pytest.approx(0.5)
    assert np.allclose(state.local_velocities(), again.local_velocities(), atol=0.1)
    state.save(tmp_path / "state.hdf5")
    saved = pmsim.load_state(tmp_path / "state.hdf5")
    assert np.array_equal(saved.local_positions(), state.local_positions())
    assert len(pmsim.find_halos(state, min_members=1)) == len(
        pmsim.find_halos(saved, min_members=1)
    )
    script = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).count)"
    assert launch(cwd=tmp_path, program=("-c", script)).stdout == "512\n"
