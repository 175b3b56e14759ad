"""The shape of the package, and the promises that it makes to scripts."""

import ast
import graphlib
import os
import re
import signal
import subprocess
from importlib.util import resolve_name

import h5py
import numpy as np
import pytest

import pmsim

from .support.helpers import ROOT, SEARCH_PATH, config, launch

LAYERS = [
    {"errors", "version", "diagnostics"},
    {"backend", "cosmology", "arguments"},
    {"parallel"},
    {"files"},
    {"mesh"},
    {"domain"},
    {"stepping"},
    {"force"},
    {"config"},
    {"particles", "spectrum"},
    {"snapshots"},
    {"halos", "initial"},
    {"plan", "analysis"},
    {"simulation", "linear_fields", "lightcone", "trees"},
    {"products", "gradient"},
    {"job", "jax"},
    {"suites"},
    {"convergence"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]


def imports_of(text, module, modules):
    """All of the package's modules that the text imports, anywhere and in any way."""
    package = module.rpartition(".")[0]
    for node in ast.walk(ast.parse(text)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            inner = (f"{base}.{alias.name}" for alias in node.names)
            names = [n if {n, f"{n}.__init__"} & modules else base for n in inner]
        elif isinstance(node, ast.Call) and re.search(
            "import_module|__import__", ast.unparse(node.func)
        ):
            # Only the public names load by a computed name, and they are imported for typing too.
            assert isinstance(node.args[0], ast.Constant) or module == "pmsim.__init__", module
            names = [resolve_name(getattr(node.args[0], "value", "sys"), package)]
        for name in (name for name in names if name.partition(".")[0] == "pmsim"):
            yield name if name in modules else f"{name}.__init__"


def test_imports_point_one_way_and_never_in_a_circle():
    paths = (ROOT / "pmsim").rglob("*.py")
    texts = {".".join(p.relative_to(ROOT).with_suffix("").parts): p.read_text() for p in paths}
    graph = {module: {*imports_of(text, module, {*texts})} for module, text in texts.items()}
    level = {name: n for n, names in enumerate(LAYERS) for name in names}
    for module, imported in graph.items():
        for other in imported:
            ours, theirs = module.split(".")[1], other.split(".")[1]
            assert other in texts and (ours == theirs or level[theirs] < level[ours]), (
                module,
                other,
            )
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "line",
    [
        "import pmsim.job.job",
        "from pmsim.job import job",
        "from ..job.job import run",
        "def late():\n    from ..job import job",
        "import_module('pmsim.job.job')",
        "importlib.import_module('..job.job', __package__)",
        "__import__('pmsim.job.job')",
    ],
)
def test_the_layering_sees_every_kind_of_import(line):
    assert [*imports_of(line, "pmsim.force.pm", {"pmsim.job.job"})] == ["pmsim.job.job"]


def test_the_public_names_are_those_in_the_manual():
    page = (ROOT / "docs" / "python.md").read_text()
    for name in pmsim.__all__:
        assert getattr(pmsim, name) and re.search(rf"`(pmsim\.)?{name}`", page), name
    table = page.partition("## Which function to call")[2].partition("\n## ")[0]
    listed = set(re.findall(r"`(\w+)`", table))
    assert len(listed) > 25 and listed <= set(pmsim.__all__)
    pages = "".join(p.read_text() for p in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")))
    assert set(re.findall(r"\bpmsim\.(\w+)\(", pages)) <= set(pmsim.__all__)


def test_the_manual_has_these_layers():
    page = (ROOT / "docs" / "architecture.md").read_text().partition("## Layers")[2]
    cells = re.findall(r"(?m)^\| (`.*?) \|", page.partition("\n## ")[0])
    assert [set(re.findall(r"`(\w+)", cell)) for cell in reversed(cells)] == LAYERS


def test_the_library_installs_no_signal_handlers(tmp_path):
    before = list(map(signal.getsignal, signal.Signals))
    pmsim.run(config(time__steps=1, output__directory=tmp_path))
    assert list(map(signal.getsignal, signal.Signals)) == before


# The recipes with these words have tests of their own.
RECIPES = ("numpyro", "halotools", "nz.png", "Kaiser", "linear peak", "inverted", "C_ell")


def recipe(page, word):
    """The names that the example with this word leaves behind."""
    codes = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "docs" / page).read_text())
    exec(next(code for code in codes if word in code), names := {})
    return names


def examples(language):
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))):
        for n, code in enumerate(re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())):
            is_slow = any(word in code for word in ("pmsim.vjp", "pmsim.accuracy"))
            marks = pytest.mark.system if is_slow else pytest.mark.any_ranks
            if page.stem != "tutorial" and not any(word in code for word in RECIPES):
                yield pytest.param(
                    code, id=f"{page.stem}-{n}", marks=[marks] * (language == "python")
                )


@pytest.mark.parametrize("code", list(examples("python")))
def test_the_manuals_python(code, folder, monkeypatch, capsys, comm):
    monkeypatch.chdir(folder)
    exec(code, {})
    assert comm.any(bool(capsys.readouterr().out))


@pytest.mark.parametrize("code", list(examples("toml")))
def test_the_manuals_parameters(code, tmp_path):
    (tmp_path / "p.toml").write_text(code)
    assert pmsim.load_config(tmp_path / "p.toml", {"box.size": 9, "box.particles": 8}).box.size == 9


@pytest.mark.system
@pytest.mark.parametrize("code", list(examples("console")))
def test_the_manuals_commands(code, tmp_path):
    (tmp_path / "run").symlink_to(ROOT / "run")
    type_in(code, tmp_path)


@pytest.mark.system
def test_the_tutorial(tmp_path, monkeypatch):
    page = (ROOT / "docs/tutorial.md").read_text()
    parameters, commands, script = re.findall(r"(?ms)^```\w+\n(.*?)^```", page)
    (tmp_path / "mock.toml").write_text(parameters)
    type_in(commands, tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(script, names := {})
    poles = names["poles"]
    assert 300 < names["galaxies"].count < 800 and (poles.P0[:4] > 2 * poles.shot_noise).all()
    boxes = 4 / 3 * np.pi * (119 / 128) ** 3
    assert len(names["ra"]) == pytest.approx(boxes * names["galaxies"].count, rel=0.2)


@pytest.mark.system
def test_the_sampler_finds_the_bias_sigma8_and_the_field():
    names = recipe("gradients.md", "numpyro")
    for name, truth, prior in (("sigma8", 0.9, 0.2), ("b1", 0.7, 0.72)):
        found = np.asarray(names["samples"][name])
        assert abs(found.mean() - truth) < 3 * found.std() and found.std() < prior / 2
    noise = np.asarray(names["samples"]["noise"]).mean(axis=0)
    assert np.corrcoef(noise.ravel(), names["truth"].ravel())[0, 1] > 0.5


@pytest.mark.system
def test_the_survey_has_galaxies_at_all_its_redshifts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts, _ = np.histogram(recipe("lightcones.md", "nz.png")["z"], 4, (0.4, 0.6))
    assert counts.min() > 50 and counts.max() < 1.6 * counts.min()
    assert (tmp_path / "nz.png").exists()


@pytest.mark.system
def test_the_quadrupole_is_kaisers():
    names = recipe("spectra.md", "Kaiser")
    assert names["ratio"] == pytest.approx(names["kaiser"], rel=0.05)


@pytest.mark.system
def test_the_acoustic_peak_keeps_its_place_and_is_damped():
    names = recipe("spectra.md", "linear peak")
    r, xi, linear = names["r"], names["xi"], names["linear_xi"]
    peak, linear_peak = np.argmax(r**2 * xi), np.argmax(r**2 * linear)
    assert 95 < r[linear_peak] < 110 and abs(r[peak] - r[linear_peak]) <= 3
    assert 0.7 < (xi[peak] / xi[0]) / (linear[linear_peak] / linear[0]) < 0.95


@pytest.mark.system
def test_a_pair_of_fixed_runs_cancels_the_scatter():
    errors = np.array(recipe("spectra.md", "inverted")["ratios"]) - 1
    scatter = np.diff(errors)  # from bin to bin, which leaves out the smooth nonlinear dip
    assert scatter.mean(axis=0).std() < scatter.std(axis=1).min() / 2
    assert abs(errors.mean(axis=0)).max() < 0.02


@pytest.mark.system
def test_the_convergence_has_the_power_of_theory(tmp_path, monkeypatch):
    import pyccl

    monkeypatch.chdir(tmp_path)
    names = recipe("lightcones.md", "C_ell")
    universe = {"Omega_c": 0.251, "Omega_b": 0.049, "h": 0.6711, "n_s": 0.9624, "sigma8": 0.8}
    theory = pyccl.Cosmology(**universe, transfer_function="eisenstein_hu")
    sources = pyccl.CMBLensingTracer(theory, z_source=0.2, n_samples=500)
    ell = names["ell"][8:24]
    ratio = names["C_ell"][8:24] / pyccl.angular_cl(theory, sources, sources, ell)
    cosmic_variance = np.sqrt(2 / np.sum(2 * ell + 1))
    assert np.average(ratio, weights=2 * ell + 1) == pytest.approx(1, abs=3 * cosmic_variance)
    assert len(names["kappa"]) == 12 * 32**2


@pytest.mark.system
def test_the_suite_gathers_the_galaxies_clustering(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe("suites.md", "halotools")
    with h5py.File("galaxies/suite.hdf5") as file:
        assert file["wp"].shape == (2, 1, 3)
        near, _, far = file["wp"][:, 0].mean(axis=0)
    assert 20 < near < 300 and far < near


@pytest.mark.system
def test_abundance_matching_gives_satellites_and_their_clustering(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = recipe("trees.md", "halotools")
    galaxies, clustering = names["galaxies"], names["clustering"]
    assert len(galaxies) == 442 and 0.08 < 1 - galaxies.is_central.mean() < 0.3
    assert np.percentile(galaxies.peak_members, 5) > 30
    assert 100 < clustering[0] < 1500 and 5 < clustering[-1] < clustering[0] / 4


@pytest.mark.system
def test_an_optimisation_by_parts_on_three_ranks(tmp_path):
    codes = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "docs/gradients.md").read_text())
    script = next(code for code in codes if "local_planes" in code)
    script = script.replace("print(losses[::3])", "state.rank or print(losses[-1])")
    one, three = (launch(cwd=tmp_path, ranks=n, program=("-c", script)) for n in (1, 3))
    assert float(three.stdout) == pytest.approx(float(one.stdout), rel=1e-3)


def type_in(code, tmp_path):
    script = "\n".join(line[2:] for line in code.splitlines() if line.startswith("$ "))
    assert script
    subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": SEARCH_PATH}, check=True
    )


@pytest.mark.system
def test_the_benchmark_runs(tmp_path):
    arguments = "memory", "checkpoint", "phases", "--particles", 32, "--repeats", 1
    result = launch(*arguments, cwd=tmp_path, program=(ROOT / "benchmarks" / "benchmark.py",))
    assert result.returncode == 0 and "late steps" in result.stdout, result.stderr
