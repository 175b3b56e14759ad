"""A suite's table, as people save it, and the checks before any row runs."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import Table

import pmsim
from pmsim.parallel.communicator import Communicator
from pmsim.suites import checks
from pmsim.suites.rows import Suite
from pmsim.suites.table import read_table

from ..support.helpers import config

COLUMNS = {"cosmology.omega_m": [0.25, 0.3], "cosmology.sigma8": [0.8, 1], "initial.seed": [7, 8]}
FRAME = pd.DataFrame(dict(zip(("Omega_m", "sigma_8", "seed"), COLUMNS.values(), strict=True)))


def saved_by_numpy(**options):
    np.savetxt(text := io.StringIO(), FRAME, **options)
    return text.getvalue()


def read(text, folder, encoding="utf-8"):
    (folder / "t.csv").write_bytes(text.encode(encoding))
    return read_table(folder / "t.csv").columns


@pytest.mark.parametrize(
    "text",
    [
        "cosmology.omega_m,cosmology.sigma8,initial.seed\n0.25,0.8,7\n0.3,1,8",
        "#Omega_m      sigma_8   seed\n2.5e-01 8.0e-01 7\n\n3.0e-01 1.0e+00 8\n",
        "sep=;\r\nOmega_m;sigma_8;seed;\r\n0,25;0,8;7;\r\n;;;\r\n0,3;1;8;\r\n",
        'My suite of 2026,,\n"Ω_m","σ8","Seed"\n"0,25","0,8",7\n"0,3",1,8\n',
        "# Omega_m and h vary\n# h\nOm\t$\\sigma_{\\rm 8}$\tseed\n.25\t.8\t7\n3D-1\t1.\t8",
        "| Omega_m | sigma8 | seed |\n|---|---|---|\n| 0.25 | 0.8 | 7 |\n| 0.3 | 1 | 8 |",
        "Omega_m sigma8 seed\n0.25 0.8 7  # the fiducial\n# 9 9 9\nOmega_m sigma8 seed\n0.3 1 8",
        '"Omega_m" "sigma8" "seed"\n"1" 0.25 0.8 7\n"2" 0.3 1 8\n',
        "Omega_m sigma8 seed\n0,25 0,8 7\n0,3 1 8",
        FRAME.to_csv(),
        FRAME.to_csv(sep="\t", decimal=","),
        FRAME.to_string(),
        saved_by_numpy(header="Omega_m sigma_8 seed", delimiter=","),
        saved_by_numpy(header="Omega_m, sigma_8, seed"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_people_save_it(text, encoding, tmp_path):
    assert read(text, tmp_path, encoding) == COLUMNS


@pytest.mark.parametrize(
    "given",
    [
        COLUMNS,
        FRAME,
        FRAME.to_records(index=False),
        FRAME.to_dict("records"),
        Table.from_pandas(FRAME),
    ],
)
def test_from_a_script(given):
    assert read_table(given).columns == COLUMNS


def test_words_lists_flags_and_units(tmp_path):
    text = "preset H0 M_nu [eV] initial.fixed output.redshifts initial.noise\n"
    text += 'fast 67 0.1 1 [1.0, 0.0] "my noise.npy"\nbalanced-v2 70 0 FALSE 0 007\n'
    assert read(text, tmp_path) == {
        "preset": ["fast", "balanced-v2"],
        "cosmology.h": [0.67, 0.7],
        "cosmology.m_nu": [0.1, 0],
        "initial.fixed": [True, False],
        "output.redshifts": [[1.0, 0.0], 0],
        "initial.noise": ["my noise.npy", "007"],
    }
    suite = Suite.of(config(), tmp_path / "t.csv", None, None)
    assert suite.config(0).initial.noise == str(tmp_path / "my noise.npy")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Omega_m sigma_9\n0.3 0.8", "'sigma_9'.* nearest is cosmology.sigma8"),
        ("time.stesp\n3", "nearest is time.steps"),
        ("Omega_m,S8\n0.3,0.8", "'S8'"),
        ("omega_b,h\n0.0224,0.7", "Ωh²"),
        ("Omega_m,cosmology.omega_m\n0.3,0.3", "two columns"),
        ("output.directory\na", "all rows share"),
        ("0.3 0.8\n0.2 0.7", "no titles"),
        ("Omega_m,h\n", "from 1 to"),
        ("Omega_m,h\n0.3,0.7\n0.2\n0.3,0.7", "line 3"),
        ("Omega_m,h\n0.3,0.7\n0,2,0,7", "line 3"),
        ("Omega_m,h\n0.3,0.7\n,0.7", r"row 1 \(line 3\).*'' for cosmology.omega_m"),
        ("Omega_m,h\n0.3,0.7\n#N/A,0.7\n0.3,0.7", "row 1 .*#N/A"),
        ("Omega_m,h\n#DIV/0!,0.7\n0.3,0.7", "row 0 .*#DIV"),
        ("Omega_m,,h\n0.3,5,0.7", "column 2 .* no title"),
    ],
)
def test_refusals(text, words, tmp_path):
    with pytest.raises(pmsim.InputError, match=words):
        read(text, tmp_path)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (None, {}, "needs a table"),
        (None, {"rows": "5:"}, "needs an end"),
        (None, {"rows": 5}, "span"),
        (None, {"rows": "0:999999999"}, "at most"),
        (None, {"rows": "0:2", "ranks_per_run": 7}, "groups of 7"),
        (COLUMNS, {"rows": "2:9"}, "none of the table's 2"),
        (COLUMNS, {"first_seed": 0}, "seeds of its own"),
        (3, {}, "must be a path"),
        ({"h": 0.7}, {}, "a list of values"),
        ({"h": [0.7], "n_s": [1, 1]}, {}, "differ in length"),
        ({"H0": [70] * units.km / units.s / units.Mpc}, {}, "has the unit"),
        ({"h": np.ma.array([0.7, 0.7], mask=[0, 1])}, {}, "row 1 .*cosmology.h"),
        ({"h": [0.7, 0.7, np.nan]}, {}, "row 2 .*cosmology.h"),
        ({"Omega_m": [0.3, 0.04, 0.3]}, {}, "row 1 .*omega_b exceeds"),
        ({"M_nu": [0, 0, 0.1]}, {}, "row 2 .*no massive neutrinos"),
        ({"preset": ["fast", "fats"]}, {}, "row 1 .*preset"),
        ({"initial.spectrum": ["eisenstein-hu", "absent.txt"]}, {}, "row 1 .*cannot read"),
        ({"time.z_end": [0, 2], "output.redshifts": [1, 1]}, {}, "row 1 .*outside the run"),
        ({"box.particles": [8, 16384]}, {}, "GiB of memory"),
    ],
)
@pytest.mark.any_ranks
def test_no_row_runs_unless_all_can(table, options, words, folder):
    with pytest.raises(pmsim.InputError, match=words):
        pmsim.suite(config(8, output__directory=folder / "out"), table, **options)
    assert not (folder / "out").exists()


def test_many_rows_take_few_plans(monkeypatch):
    planned, plan = [], checks.make_plan
    monkeypatch.setattr(checks, "make_plan", lambda *given: planned.append(1) or plan(*given))
    random = np.random.default_rng(0)
    table = {"Omega_m": random.uniform(0.2, 0.4, 3000), "box.size": random.uniform(50, 99, 3000)}
    needs = checks.check_suite(Suite.of(config(8), table, None, 0), Communicator(), 1)
    one = checks.check_suite(Suite.of(config(8), None, "0:1", 0), Communicator(), 1)
    assert len(planned) <= 8 and needs.disk == 3000 * one.disk and not needs.warnings


@pytest.mark.parametrize(
    ("table", "changes", "words"),
    [
        ({"h": [0.6, 0.7]}, {}, "all rows share the seed 1"),
        ({"seed": [4, 4]}, {}, "all rows share the seed 4"),
        (None, {"initial__seed": 50}, "--first-seed 50"),
        ({"seed": [1, 2], "force.late.split": [1.5, 2]}, {}, "row 1: .*no effect.*split"),
        ({"seed": [1, 2], "Omega_m": [0.3, 0.4]}, {"initial__spectrum": "p.txt"}, "share the spec"),
    ],
)
def test_doubts(table, changes, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    k = np.geomspace(1e-3, 100, 200)
    np.savetxt("p.txt", np.column_stack([k, pmsim.Simulation(config(8)).linear_power(k, 0)]))
    suite = Suite.of(config(8, **changes), table, "0:2", None)
    (warning,) = checks.check_suite(suite, Communicator(), 1).warnings
    assert re.search(words, warning)
