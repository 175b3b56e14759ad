"""Suites that earlier releases left half done go on, and never mix two methods."""

import json
import os
import shutil

import h5py
import numpy as np
import pytest

import pmsim
from pmsim.suites.ledger import ENTRY

from ..support.helpers import ROOT, config

pytestmark = pytest.mark.any_ranks
DATA = ROOT / "tests" / "data"


def restore(stored, suite):
    """Git forgets the records' times, without which the ledger would be ignored."""
    shutil.copytree(stored, suite)
    entries = np.fromfile(suite / ".pmsim-suite", ENTRY)[1:]
    assert entries["digest"].any()
    for row in np.flatnonzero(entries["digest"]):
        os.utime(suite / f"{row:04d}/run.json", (entries["ended"][row],) * 2)
        assert (suite / f"{row:04d}/run.json").stat().st_mtime == entries["ended"][row]


def gathered(suite):
    with h5py.File(suite / "suite.hdf5") as file:
        return {"power": file["power"][...], "done": file["done"][...], **file.attrs}


def methods(suite):
    """The different steps and forces among the rows."""
    records = (json.loads(path.read_text()) for path in suite.glob("*/run.json"))
    found = set()
    for record in records:
        late = record["parameters"]["force"]["late"]
        found.add((len(record["schedule"]), late["method"], late["softening"], late["substeps"]))
    return found


def unnamed(stored):
    return "".join(line for line in (stored / "given.toml").open() if "preset" not in line)


@pytest.mark.parametrize("source", ["without a preset", "base_parameters"])
@pytest.mark.parametrize(
    ("name", "limit"), [("no-preset", 1e-7), ("balanced", 0.02), ("own-steps", 0.03)]
)
def test_new_rows_take_the_method_of_the_old_ones(name, limit, source, folder, comm, warned):
    stored, suite = DATA / "stopped_4" / f"suite-{name}", folder / "suite"
    before, unbroken = gathered(stored / "run"), gathered(stored / "unbroken")
    text = before["base_parameters"] if source == "base_parameters" else unnamed(stored)
    comm.on_root(lambda: (restore(stored / "run", suite), (folder / "p.toml").write_text(text)))
    settings = pmsim.load_config(folder / "p.toml", {"output.directory": suite})

    assert pmsim.suite(settings, stored / "table.csv", rows="2:3", resume=True)
    said = warned()
    assert said.count('"balanced" is gone') == (name == "balanced")
    assert said.count("inner kicks") == (name == "own-steps")
    assert pmsim.suite(settings, stored / "table.csv", resume=True)

    after = gathered(suite)
    assert before["done"].tolist() == [True, False, False] and after["done"].all()
    assert methods(suite) == methods(stored / "run") and len(methods(suite)) == 1
    assert np.array_equal(after["power"][0], before["power"][0])
    # Seven steps are too few for orbits in halos, so any change to the inner kicks shows by z = 0.
    outputs = slice(1 if name == "own-steps" else None)
    assert after["power"][:, outputs] == pytest.approx(unbroken["power"][:, outputs], rel=limit)
    assert not (suite / "0000/run.log").exists()
    assert f'preset = "{"nbody" if name == "own-steps" else "paper"}"' in after["base_parameters"]


def test_another_preset_is_refused_though_the_ledger_calls_the_row_done(folder, comm):
    stored, suite = DATA / "stopped_4/suite-no-preset", folder / "suite"
    comm.on_root(lambda: (restore(stored / "run", suite), shutil.rmtree(suite / "0001")))
    changes = {"output.directory": suite, "preset": "nbody"}
    with pytest.raises(pmsim.InputError, match='preset was "paper" and is now "nbody"'):
        pmsim.suite(
            pmsim.load_config(stored / "given.toml", changes), stored / "table.csv", resume=True
        )
    assert len(list(suite.glob("0*"))) == 1


def test_rows_whose_softening_cannot_be_shared_are_refused(folder, comm):
    stored, suite = DATA / "stopped_4/suite-own-steps", folder / "suite"
    comm.on_root(lambda: restore(stored / "run", suite))
    table = {"Omega_m": [0.28, 0.3, 0.32], "seed": [1, 2, 3], "box.size": [24, 24, 48]}
    settings = pmsim.load_config(stored / "given.toml", {"output.directory": suite})
    with pytest.raises(pmsim.InputError, match=r"began with force\.late\.softening = 0\.1053"):
        pmsim.suite(settings, table, resume=True)
    assert pmsim.suite(settings, table | {"force.late.softening": [0.1053] * 3}, resume=True)


def test_the_first_version_of_a_suite_goes_on(folder, comm):
    stored, suite = DATA / "version_3/suite", folder / "suite"
    comm.on_root(lambda: restore(stored, suite))
    settings = pmsim.load_config(stored / "base.toml", {"output.directory": suite})
    assert pmsim.suite(settings, stored / "table.csv", resume=True)
    anew = settings.replace({"preset": "paper", "output.directory": folder / "anew"})
    assert pmsim.suite(anew, stored / "table.csv")
    before, after = gathered(stored), gathered(suite)
    assert before["done"].tolist() == [True, False] and after["done"].all()
    assert np.array_equal(after["power"][0], before["power"][0])
    assert after["power"] == pytest.approx(gathered(folder / "anew")["power"], rel=1e-4)
    assert (suite / "0000/run.log").read_text() == (stored / "0000/run.log").read_text()


@pytest.mark.parametrize(("rows", "method"), [("1:2", "pm"), (None, "p3m")])
def test_rows_that_are_replaced_follow_those_that_stay(rows, method, folder):
    output = {"directory": folder, "snapshot": "none", "plots": False}
    table = {"seed": [1, 2]}
    assert pmsim.suite(config(8, 24, preset="pm", output=output), table)
    plain = pmsim.Config(box={"size": 24, "particles": 8}, output=output)
    assert pmsim.suite(plain, table, rows=rows, overwrite=True)
    assert [found[1] for found in methods(folder)] == [method]


def test_new_rows_go_without_the_corrections_that_the_old_ones_lack(folder, comm, warned):
    stored, suite = DATA / "stopped_4/suite-own-steps", folder / "suite"
    comm.on_root(lambda: restore(stored / "run", suite))
    settings = pmsim.load_config(stored / "given.toml", {"output.directory": suite})
    assert pmsim.suite(settings, stored / "table.csv", resume=True)
    said = warned()
    assert "also go without halos.correct_masses" in said and "no effect" not in said
    newest = pmsim.load_config(suite / "0002/parameters.toml")
    assert not newest.halos.correct_masses and newest.force.late.lattice_pattern == 0
