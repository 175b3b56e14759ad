import re
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmsim
from pmsim import Config, InputError, load_config
from pmsim.config.dotted_keys import flatten
from pmsim.config.load import parse_setting, template
from pmsim.config.messages import keys_of

from ..support.helpers import ROOT, config

CLEAN = """[box]
size = 500.0
particles = 16
[cosmology]
omega_b = 0.05
[initial]
fixed = true
[force.late]
assignment = "pcs"
"""


def load(tmp_path, content):
    (tmp_path / "p.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(tmp_path / "p.toml")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        f"# Ångström\n{CLEAN}".encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \t\n\n")),
        *(CLEAN.replace("500.0", size) for size in ("500", "5.0E+02")),
        *(CLEAN.replace('"pcs"', word) for word in ('"PCS"', "' pcs '")),
        CLEAN.replace("16", "16.0"),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("size", "szie"), "unknown key box.szie. Did you mean box.size?"),
        (CLEAN.replace("omega_b", "steps"), "Did you mean time.steps?"),
        (CLEAN.replace("cosmology", "cosmo"), "Did you mean cosmology?"),
        (CLEAN.replace("16", '"16"'), 'box.particles = "16" must be a whole number'),
        (CLEAN.replace("16", "17"), "must be even"),
        (CLEAN.replace("500.0", "nan"), "box.size"),
        (CLEAN.replace("500.0", "true"), "box.size = true must be a number"),
        (CLEAN.replace("500.0", "1,000"), "line 2"),
        (CLEAN.replace("0.05", "0.5"), "omega_b exceeds omega_m"),
        (CLEAN.replace("omega_b = 0.05", "wa = 1.5"), "w0 + wa must be negative"),
        (CLEAN.replace("omega_b = 0.05", "omega_k = -1.9"), "no Big Bang"),
        (CLEAN.replace("pcs", "sph"), "'ngp', 'cic', 'tsc' or 'pcs'"),
        (CLEAN + "interlace = true", "1, 2, 4 or 8"),
        (CLEAN + '[output]\ndirectory = "C:\\new"', "with / instead"),
        (CLEAN + "[time]\nredshifts = [0, 3]", "must fall"),
        (CLEAN + "[time]\nredshifts = [", "not valid TOML"),
        (CLEAN + "[output]\nredshifts = 1,0", "'redshifts = 1,0'"),
        *((CLEAN.replace("0.05", v), f"'omega_b = {v}'") for v in (".05", "5d-2", "0,05", "True")),
        (CLEAN.replace('"pcs"', "“pcs”"), "straight quotes"),
        (".".join("a" * 300_000) + " = 1", "over 99 parts"),
        ("x = {" + '"a b".' * 100_000 + "a = 1}", "over 99 parts"),
        ((CLEAN + '[output]\ndirectory = "été"').encode("cp1252"), "Save the file as UTF-8"),
        (CLEAN + "[halos]\nmerger_trees = true", "`pmsim init --all` explains"),
        (CLEAN + "[lightcone]\nnside = 64", "needs its z_max"),
        ("version = 3\n" + CLEAN, "newer pmsim"),
        ("", "box is missing"),
        ("#" * 2**21, "larger than the limit"),
        (b"\x89HDF\r\n\x1a\n\0\0\1", "not plain text"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_bad_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, content)


@pytest.mark.parametrize("name", ["º", "a\xa0b", "Mpc³", "结果"])
def test_utf8_is_never_taken_for_a_code_page(tmp_path, name):
    assert load(tmp_path, f'{CLEAN}[output]\ndirectory = "{name}"').output.directory == name


def test_input_paths_are_relative_to_the_file(tmp_path):
    loaded = load(tmp_path, CLEAN.replace("fixed = true", 'noise = "a/w.npy"\nspectrum = "P.txt"'))
    assert (loaded.initial.noise, loaded.initial.spectrum) == (
        f"{tmp_path}/a/w.npy",
        f"{tmp_path}/P.txt",
    )
    assert loaded.output.directory == "output"


def test_settings_on_the_command_line():
    assert parse_setting("time.redshifts=[3, 0]") == ("time.redshifts", [3, 0])
    assert parse_setting("force.late.assignment=PCS") == ("force.late.assignment", "PCS")
    assert parse_setting("output.directory=2024") == ("output.directory", "2024")
    for text, value in ((".5", 0.5), ("1d-3", 1e-3), ("True", True), ("1,024", "1,024")):
        assert parse_setting(f"box.size={text}") == ("box.size", value)
    with pytest.raises(InputError, match=r"\[2, 1\]"):
        parse_setting("output.redshifts=2,1")
    with pytest.raises(InputError, match=r"table\.key=VALUE"):
        parse_setting("steps")


def test_scripts_may_pass_numpy_values():
    given = config(np.int64(16), np.float32(100), time__redshifts=np.array([3.0, 0]))
    assert given == config(time__redshifts=[3, 0])


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1))
def test_written_parameters_read_back_whatever_their_text(text):
    original = config(output__directory=text, force__late__method="treepm")
    assert Config(**tomllib.loads(original.to_toml())) == original.completed()


def leaves():
    keys = list(keys_of(Config))
    return [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]


def test_the_template_shows_every_key_with_its_default():
    shown = tomllib.loads(template(has_all_keys=True))
    assert Config(**shown) == (expected := Config(box=shown["box"]))
    assert Config(**shown).completed() == expected.completed()
    everything = flatten(
        tomllib.loads(re.sub(r"(?m)^# (?=\w+ = )", "", template(has_all_keys=True)))
    )
    of_both = r"early(?!.steps|.until|.z_end)"
    assert {re.sub(of_both, "late", key) for key in leaves()} <= set(everything)


def test_the_manual_lists_every_key_with_its_default():
    defaults, found = flatten(Config(box={"size": 1, "particles": 8}).model_dump()), set()
    page = (ROOT / "docs" / "parameters.md").read_text()
    for heading, rows in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", page):
        tables = re.findall(r"\[([\w.]+)\]", heading) or [""]
        for name, default in re.findall(r"(?m)^\| `(\w+)` \| (.*?) \|", rows):
            values = re.findall(r"`(.*?)`", default)
            for n, table in enumerate(tables):
                key = f"{table}.{name}".lstrip(".")
                found.add(key)
                if defaults.get(key) is not None and table != "box":
                    value = tomllib.loads(f"v = {values[n % len(values)]}")["v"]
                    assert np.array_equal(value, defaults[key]), key
    assert found - {"force.late.steps", "force.late.until", "force.late.z_end"} == set(leaves())


def test_paths_are_expanded_as_in_a_shell(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("DATA", str(tmp_path / "$data"))
    (tmp_path / "$data").mkdir()
    np.save(tmp_path / "$data" / "w.npy", np.random.default_rng(0).standard_normal((16,) * 3))
    loaded = load(tmp_path, CLEAN.replace("fixed = true", 'noise = "${DATA}/w.npy"'))
    quick = {"time.steps": 1, "output.plots": False, "force.late.assignment": "cic"}
    for name, place in (("~/a", "home/a"), ("$DATA/$$b", "$data/$b")):
        pmsim.run(loaded.replace(quick | {"output.directory": name}))
        assert load_config(f"{name}/parameters.toml").initial == loaded.initial
        assert pmsim.open_snapshot(f"{name}/snapshot_000").count == 16**3
        assert (tmp_path / place / "run.log").exists()
    for key in ("output.directory", "initial.spectrum", "initial.noise"):
        with pytest.raises(InputError, match=f"{key} is .* variable NOT_SET is not set"):
            pmsim.run(loaded.replace({key: "$NOT_SET/x"}))


def test_defaults_follow_the_box_and_the_table_but_edits_stay(tmp_path):
    completed = pmsim.Simulation(config(8, preset="nbody")).config
    assert (completed.force.late.mesh, completed.cosmology.sigma8) == (16, 0.8)
    text, changes = completed.to_toml(), {"box.particles": 64, "initial.spectrum": "/table"}
    edited = text.replace("particles = 8", "particles = 64").replace("eisenstein-hu", "/table")
    assert load(tmp_path, text).force.late.mesh == 16
    expected = config(64, preset="nbody", initial__spectrum="/table").completed()
    assert (expected.force.late.mesh, expected.cosmology.sigma8) == (128, None)
    assert completed.replace(changes) == load_config(tmp_path / "p.toml", changes) == expected
    assert load(tmp_path, edited) == expected
    assert load(tmp_path, edited.replace("mesh = 16 ", "mesh = 96 ")).force.late.mesh == 96


def test_replace_merges_tables():
    changed = config(time__steps=2).replace({"time": {"z_end": 1}, "force": {"late": {"mesh": 20}}})
    assert (changed.time.steps, changed.time.z_end, changed.force.late.mesh) == (2, 1, 20)


@given(st.text(st.sampled_from("a\t\n\r\b\f\\\"'#–u0\ufffd"), min_size=1))
def test_any_path_that_a_run_accepts_loads_from_its_parameters(tmp_path_factory, text):
    written = config(output__directory=text).to_toml()
    assert load(tmp_path_factory.mktemp("p"), written).output.directory == text
