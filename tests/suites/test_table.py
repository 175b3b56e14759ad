"""A suite's table, as people save it, and the checks before any row runs."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import Table

import pmsim
from pmsim.parallel.communicator import Communicator
from pmsim.suites import checks
from pmsim.suites.parameter_table import read_table
from pmsim.suites.rows import Options, Suite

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
    text += 'pm 67 0.1 1 [1.0, 0.0] "my noise.npy"\nnbody 70 0 FALSE 0 007\n'
    assert read(text, tmp_path) == {
        "preset": ["pm", "nbody"],
        "cosmology.h": [0.67, 0.7],
        "cosmology.m_nu": [0.1, 0],
        "initial.fixed": [True, False],
        "output.redshifts": [[1.0, 0.0], 0],
        "initial.noise": ["my noise.npy", "007"],
    }
    suite = Suite.of(config(), tmp_path / "t.csv", Options())
    assert suite.config(0).initial.noise == str(tmp_path / "my noise.npy")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Omega_m sigma_9\n0.3 0.8", "'sigma_9'.* nearest is cosmology.sigma8"),
        ("time.stesp\n3", "nearest is time.steps"),
        ("h presett\n0.7 pm", "nearest is preset"),
        ("h N_eff\n0.7 3.7", "'N_eff' sets N_eff.* --ignore N_eff$"),
        ("h A_SN1 Omega_L\n0.7 1 0.7", "^(?!.*nearest).*--ignore A_SN1 --ignore Omega_L$"),
        ("Ommh2\n0.14", "needs a column of h"),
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
        ("h;seed\n1;1,024", "decimals or thousands"),
        ("Omega_m,h\n0.2,0.7\n0.3,0.6\n0.5,1.3", "row 2 .* totals"),
        ("sigma8\n0.1\n0.2\n0.3\n0.6", "row 3 .* totals"),
        ("Name,h\na,0.7\nb,0.6\nMean,0.65", "row 2 .* totals"),
        ("h nu_total\n0.7 0.3", "^(?!.*runs with).*cosmology.m_nu"),
        ("h As\n0.7 2.1", "^(?!.*runs with).*multiply them by 1e-9"),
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
        ({"preset": ["pm", "mp"]}, {}, "row 1 .*preset"),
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
    needs = checks.check_suite(Suite.of(config(8), table, Options(first_seed=0)), Communicator(), 1)
    one = checks.check_suite(Suite.of(config(8), None, Options("0:1")), Communicator(), 1)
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
def test_warnings(table, changes, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    k = np.geomspace(1e-3, 100, 200)
    np.savetxt("p.txt", np.column_stack([k, pmsim.Simulation(config(8)).linear_power(k, 0)]))
    suite = Suite.of(config(8, **changes), table, Options("0:2"))
    (warning,) = checks.check_suite(suite, Communicator(), 1).warnings
    assert re.search(words, warning)


@pytest.mark.parametrize("row", ["0,7;1.000", "0.7;1,000"])
def test_one_decimal_mark_serves_all_columns(row, tmp_path):
    assert read(f"h;box.size\n{row}", tmp_path) == {"cosmology.h": [0.7], "box.size": [1000]}


def test_a_pair_may_share_its_seed():
    pair = {"seed": [1, 1], "initial.inverted": [False, True]}
    assert not checks.check_suite(Suite.of(config(8), pair, Options()), Communicator(), 1).warnings


def test_rows_that_add_up_by_chance_are_runs(tmp_path):
    assert read("seed,Omega_m\n1,0.1\n2,0.2\n3,0.3", tmp_path)["initial.seed"] == [1, 2, 3]


PUBLISHED = {  # with the titles of each, and values of our own
    "CAMELS": (
        "#Name Omega_m sigma_8 A_SN1 A_AGN1 seed\nLH_0 0.27 0.85 1.5 0.7 4\nLH_1 0.3 0.8 1 1 5",
        {"omega_m": 0.27, "sigma8": 0.85},
    ),
    "AbacusSummit": (
        "root , notes , omega_b , omega_cdm , h , A_s , n_s , alpha_s , N_ur , N_ncdm , omega_ncdm "
        ", w0_fld , wa_fld , sigma8_m , sigma8_cb\n"
        'c0, "Two, light", 0.022, 0.117, 0.7, 2e-9, 0.96, 0.01, 1.02, 2, 0.0004,0.0006, -1.0 ,'
        " 0.0 , 0.8 , 0.81\n"
        'c1, "w0", 0.022, 0.118, 0.7, 2e-9, 0.96, 0.0, 3.04, 0, 0.0, -0.9, 0.0, 0.8, 0.8',
        {"omega_m": 0.14 / 0.49, "m_nu": 0.09314, "alpha_s": 0.01, "A_s": 2e-9},
    ),
    "Aemulus": (
        "# ombh2 omch2 w0 ns ln10As H0 Neff sigma8\n0.022 0.118 -1.0 0.96 3.0 70.0 3.3 0.82",
        {"omega_m": 0.14 / 0.49, "omega_b": 0.022 / 0.49, "A_s": 2.0085537e-9},
    ),
    "Aemulus nu": (
        "# As, ns, H0, w0, ombh2, omch2, nu_mass_ev, sigma8\n2.1 0.97 70 -1 0.022 0.12 0.3 0.77",
        {"m_nu": 0.3, "sigma8": 0.77},
    ),
    "a summed mass": ("Omega_m Sigma_mnu A_SN1\n0.31 0.3 1", {"m_nu": 0.3}),
    "Mira-Titan": (
        "# model Ommh2 Ombh2 sigma_8 h n_s w_0 w_a Omnuh2\nM1 0.14 0.022 0.82 0.7 0.96 -1 0 0.0",
        {"omega_m": 0.14 / 0.49, "omega_b": 0.022 / 0.49},
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_table_runs_with_the_options_that_its_refusal_prints(name, tmp_path):
    text, meant = PUBLISHED[name]
    (tmp_path / "t").write_text(text)
    base = config(cosmology={"omega_m": 0.3, "omega_b": 0.05, "sigma8": 0.9})
    options = {"--column": [], "--ignore": [], "--set": []}
    try:
        Suite.of(base, tmp_path / "t", Options())
    except pmsim.InputError as error:
        words = shlex.split(str(error).partition("it runs with:")[2])
        for option, value in zip(words[::2], words[1::2], strict=True):
            options[option].append(value)
    base = base.replace(dict(setting.split("=") for setting in options["--set"]))
    chosen = Options(columns=options["--column"], ignore=options["--ignore"])
    suite = Suite.of(base, tmp_path / "t", chosen)
    checks.check_suite(suite, Communicator(), 1)
    found = suite.config(0).cosmology
    assert {key: getattr(found, key) for key in meant} == pytest.approx(meant)


@pytest.mark.parametrize("mark", "#%")
def test_a_row_that_begins_like_a_comment(mark, tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(f'initial.noise,seed\n"{mark}1.npy",1\n{mark}2.npy,2\n{mark} c.npy,3\nd.npy,4')
    table = read_table(path)
    assert table.columns["initial.noise"] == [f"{mark}1.npy", "d.npy"]
    assert ["line 3" in text for text in table.warnings] == [True]


def test_paths_and_labels_keep_their_dashes(tmp_path):
    text = "Name;initial.noise;initial.spectrum;w0;lightcone.sources\nA–B;“a–1”;a-1;−0,9;[“n–z”]"
    assert [*read(text, tmp_path).values()] == [["a–1"], ["a-1"], [-0.9], [["n–z"]]]
    assert read_table(tmp_path / "t.csv").labels == {"Name": ["A–B"]}
