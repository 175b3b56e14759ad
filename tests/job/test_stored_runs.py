"""Runs that earlier releases stopped go on to their ends, with the method that they began with."""

import json
import shutil

import h5py
import numpy as np
import pytest

import pmsim

from ..support.helpers import ROOT

pytestmark = pytest.mark.any_ranks
DATA = ROOT / "tests" / "data"
HURRIED = {"checkpoint.max_minutes": 1e-9}
RUNS = {  # the preset now, how near P(k) comes to that release's own, and what the warning names
    "stopped_4/balanced-v2": ("paper", 0.02, ['"balanced-v2" is gone', "all 8 substeps"]),
    "stopped_4/nbody": ("nbody", 1e-5, ["inner kicks"]),
    "stopped_4/nbody-own-steps": ("nbody", 0.02, ["inner kicks"]),  # more meet in its long steps
    "stopped_4/pm": ("pm", 1e-7, []),
    "stopped_4/fast": ("paper", 1e-7, ['"fast" is gone']),
    "stopped_4/no-preset": ("paper", 1e-7, ["mass_found"]),
    "stopped_4/treepm": ("paper", 0.02, ["new weights", "fd4"]),
    "stopped_3/cone": ("paper", 1e-7, ["mass_found"]),
}


def copied(name, folder, comm):
    comm.on_root(lambda: shutil.copytree(DATA / name / "run", folder / "run"))
    return folder / "run"


def without_its_preset(name, folder, comm):
    """The user's own file, as the refusal of a removed preset asks for it."""
    lines = (DATA / name / "given.toml").read_text().splitlines(keepends=True)
    text = "".join(line for line in lines if not line.startswith("preset"))
    comm.on_root(lambda: (folder / "p.toml").write_text(text))
    return pmsim.load_config(folder / "p.toml", {"output.directory": folder / "run"})


def power(folder):
    return np.loadtxt(folder / "power_001.txt")[:, 1]


def record(folder):
    return json.loads((folder / "run.json").read_text())


@pytest.mark.parametrize("source", ["without a preset", "stored", "checkpoint alone"])
@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_goes_on(name, source, folder, comm, warned):
    preset, limit, words = RUNS[name]
    run = copied(name, folder, comm)
    settings = without_its_preset(name, folder, comm)
    if source == "stored":
        settings = pmsim.load_config(run / "parameters.toml", {"output.directory": run})
    if source == "checkpoint alone":
        comm.on_root((run / "run.json").unlink)
    first = (run / "power_000.txt").stat().st_mtime_ns

    is_finished = pmsim.run(settings.replace(HURRIED), resume=True)  # one job of a chain
    said = [line for line in warned().splitlines() if "stored by pmsim 0.1" in line]
    assert len(said) == bool(words) and all(word in said[0] for word in words)
    assert is_finished or pmsim.run(settings, resume=True)

    assert "resuming from" in (run / "run.log").read_text()
    assert (run / "power_000.txt").stat().st_mtime_ns == first
    bins = slice(6 if "v2" in name else None)  # rungs were softer, which shows beyond Nyquist's k
    assert power(run)[bins] == pytest.approx(power(DATA / name / "unbroken")[bins], rel=limit)
    assert record(run)["schedule"] == record(DATA / name / "run")["schedule"]
    assert pmsim.load_config(run / "parameters.toml").preset == preset


@pytest.mark.parametrize("name", ["nbody", "nbody-own-steps", "pm"])
def test_a_file_that_names_a_current_preset_still_resumes(name, folder, comm):
    run = copied(f"stopped_4/{name}", folder, comm)
    given = DATA / "stopped_4" / name / "given.toml"
    _, limit, _ = RUNS[f"stopped_4/{name}"]
    assert pmsim.run(pmsim.load_config(given, {"output.directory": run}), resume=True)
    assert power(run) == pytest.approx(power(given.parent / "unbroken"), rel=limit)


@pytest.mark.parametrize("name", ["no-preset", "fast"])
def test_the_papers_method_gives_what_it_gave(name, folder):
    stored = DATA / "stopped_4" / name
    assert pmsim.run(
        pmsim.load_config(stored / "run/parameters.toml", {"output.directory": folder})
    )
    assert power(folder) == pytest.approx(power(stored / "unbroken"), rel=1e-7)


def test_another_preset_is_refused_by_name_and_nothing_changes(folder, comm):
    run = copied("stopped_4/no-preset", folder, comm)
    settings = without_its_preset("stopped_4/no-preset", folder, comm)
    with pytest.raises(pmsim.InputError, match='preset was "paper" and is now "nbody"'):
        pmsim.run(settings.replace({"preset": "nbody"}), resume=True)
    assert record(run) == record(DATA / "stopped_4/no-preset/run")


def test_overwriting_without_a_preset_takes_the_default(folder, comm):
    run = copied("stopped_4/fast", folder, comm)
    assert pmsim.run(without_its_preset("stopped_4/fast", folder, comm), overwrite=True)
    given = pmsim.load_config(DATA / "stopped_4/nbody/given.toml")
    expected = pmsim.power_spectrum(pmsim.Simulation(given).run()).power
    assert power(run) == pytest.approx(expected, rel=1e-4)


def cones(name, folder, comm):
    run = copied(name, folder, comm)
    assert pmsim.run(without_its_preset(name, folder, comm), resume=True)
    found = []
    for place in (DATA / name / "unbroken", run):
        with h5py.File(place / "lightcone_halos.hdf5") as file:
            found.append({key: values[...] for key, values in file.items()})
    return found


def test_a_cones_masses_are_those_at_the_crossing(folder, comm):
    old, new = cones("stopped_4/no-preset", folder, comm)
    assert len(old["mass"]) and not np.array_equal(old["mass"], old["mass_at_crossing"])
    least = old["members"].min()
    particle = old["mass"][0] / old["members"][0]
    assert new["mass"].min() == pytest.approx(least * particle)
    # Those that shrank below the least are gone, and smaller ones that grew to it have come.
    old = {
        key: rows[old["mass_at_crossing"] > (least - 0.5) * particle] for key, rows in old.items()
    }
    new = {key: rows[new["members"] >= least] for key, rows in new.items()}
    assert new["mass_found"] == pytest.approx(old.pop("mass"))
    assert new["mass"] == pytest.approx(old.pop("mass_at_crossing"), abs=1.001 * particle)
    for key, values in old.items():
        assert new[key] == pytest.approx(values)


def test_a_cone_without_abundances_keeps_its_halos_and_says_so(folder, comm, warned):
    old, new = cones("stopped_3/cone", folder, comm)
    assert "get no masses at the crossing" in warned()
    assert len(old["mass"]) and {*old, "mass_corrected"} == {*new}
    for key, values in old.items():
        assert new[key] == pytest.approx(values)


def test_a_new_run_cannot_lose_its_abundances(folder, comm):
    settings = without_its_preset("stopped_4/no-preset", folder, comm).replace({"preset": "paper"})
    for _ in range(9):
        assert not pmsim.run(settings.replace(HURRIED), resume=True)
    comm.on_root(lambda: shutil.rmtree(folder / "run/.pmsim-lightcone_abundances"))
    with pytest.raises(pmsim.InputError, match="no record of it"):
        pmsim.run(settings, resume=True)
