"""The scripts of validation/ at a small size, where the paper's results already show."""

import re

import numpy as np
import pytest

import pmsim

from ..support.helpers import ROOT, config, launch

pytestmark = pytest.mark.system


def run_script(name, folder, *arguments):
    script = ROOT / "validation" / f"{name}.py"
    result = launch(*arguments, cwd=folder, ranks=2, program=(script,), timeout=600)
    assert result.returncode == 0 and list(folder.glob("results/*.png")), result.stderr


def rows_of(table):
    return [line[2:-2].split(" | ") for line in table.read_text().splitlines()[2:]]


@pytest.fixture
def experiment(tmp_path):
    """Runs a script. Gives its table's rows of numbers, by their first few cells."""

    def run(name, labels, *arguments, particles=16):
        run_script(name, tmp_path, "--particles", particles, *arguments)
        (table,) = tmp_path.glob("results/*.md")
        rows = rows_of(table)
        return {" ".join(r[:labels]): [float(c or "nan") for c in r[labels:]] for r in rows}

    return run


def test_one_step_is_nearer_to_each_higher_order(experiment):
    found = experiment("1_one_step", 1)
    first, second, third = (found[f"{n}LPT"][0] for n in (1, 2, 3))
    assert first / 4 > second > third and third < 0.007
    assert found["1LPT"][1] == pytest.approx(2 * first, rel=0.02), "Π has twice Ψ's second order"


def test_every_technique_is_needed(experiment):
    found = {name: row[2] for name, row in experiment("2_ablation", 2).items()}
    for z in (18, 36):
        best, nufft = found.pop(f"{z} all techniques"), found.pop(f"{z} NUFFT")
        assert nufft == pytest.approx(best, rel=0.05) and found[f"{z} no resampling"] > 0.5
        assert min(value for name, value in found.items() if name.startswith(str(z))) > 1.2 * best
    assert found["18 FastPM"] == pytest.approx(37 / 19 * found["36 FastPM"], rel=0.05), (
        "it goes as D"
    )


def test_the_cauchy_invariants(experiment):
    found = {name: row[0] for name, row in experiment("3_cauchy", 1).items()}
    assert found["PowerFrog, LPT kick"] == pytest.approx(found["2LPT"], rel=0.02)
    assert 10 * found["5LPT"] < found["2LPT"] < found["PowerFrog, suppressed"]
    assert 2 * found["PowerFrog, suppressed"] < found["PowerFrog, plain"]


def test_one_suppressed_step_ends_like_a_start_from_3lpt(experiment):
    """With under 16 steps, the continuation is itself off by 25% or more at z = 3."""
    found = experiment("4_late_times", 2, "--starts", 3, "--steps", 16)
    assert found["3 PowerFrog"][4] < 0.005 and found["0 PowerFrog"][4] < 0.05
    assert found["0 PowerFrog"][3] > 0.95 and found["0 PowerFrog, plain"][3] < 0.8


def test_resampling_fills_the_empty_cells(experiment):
    found = experiment("5_resampling", 1, "--steps", 3)
    assert found["1"][0] > 0.7 and found["5"][0] < 0.01


def test_more_effort_comes_nearer_to_the_fluid_limit(experiment):
    found = {
        name: row[1]
        for name, row in experiment("6_fluid_limit", 4, "--order", 3, particles=8).items()
    }
    assert found["cube 1 3LPT "] / 3 > found["cube 1 1 2"] > 2 * found["sphere 1 4 3"]
    assert found["sphere 2 4 2"] < found["sphere 1 4 3"]


def test_the_scorecard(tmp_path):
    arguments = "nbody", "paper", "--particles", 32, "--box", 8, 0.8, 0.3, 13
    result = launch(*arguments, cwd=tmp_path, program=(ROOT / "validation/scorecard.py",))
    assert result.returncode == 0, result.stderr
    rows = rows_of(tmp_path / "results/scorecard_converged.md")
    worst = {row[1]: abs(float(row[4])) for row in rows}
    assert worst["nbody"] < 1 < worst["paper"], "in P2"
    assert len(rows_of(tmp_path / "results/jumps.md")) == 2


def test_the_comparison_with_quijote(tmp_path):
    """With our own spectra, lowered by 2% and 3%, in the place of the published ones."""
    (tmp_path / "table.txt").write_text("#Omega_m sigma_8\n0.3 0.8\n0.25 0.7\n")
    initial, powers = {"generator": "ngenic", "spectrum": "camb"}, []
    for seed, (omega_m, sigma8) in enumerate(((0.3, 0.8), (0.25, 0.7))):
        changes = {"cosmology": {"omega_m": omega_m, "sigma8": sigma8}, "initial__seed": seed}
        state = pmsim.Simulation(config(32, 1000, preset="pm", initial=initial, **changes)).run()
        powers.append(pmsim.power_spectrum(state).power / (1.02 + seed / 100))
    np.save(tmp_path / "spectra.npy", powers)
    arguments, script = (
        ("table.txt", "spectra.npy", "--particles", 32),
        ROOT / "validation/quijote.py",
    )
    result = launch(*arguments, cwd=tmp_path, ranks=2, program=(script,))
    last_column = re.findall(r"(?m)([\d.]+) \|$", result.stdout)
    assert last_column == ["2", "3", "0.1", "2.5", "3"], result.stderr  # rows, then their summary
    assert (tmp_path / "results/quijote_pm_32.png").exists()


def test_the_comparison_with_abacus(tmp_path):
    """With the particles of our own `nbody`, at 16³, in the place of Abacus's."""
    cosmology = {"omega_m": 0.315192, "h": 0.6736, "m_nu": 0.06}
    box = {"size": 32, "particles": 16}
    settings = pmsim.Config(box=box, cosmology=cosmology, initial={"spectrum_redshift": 1})
    k = np.geomspace(1e-3, 60, 300)
    power = pmsim.Simulation(config(16, 32)).linear_power(k, 1)
    noise = pmsim.white_noise(pmsim.Config(box=box))
    state = pmsim.Simulation(settings, noise=noise, spectrum=(k, power)).run()
    positions = state.local_positions().reshape(-1, 3)
    np.savez(
        tmp_path / "a.npz", noise=noise, linear_k=k, linear_power_z1=power, positions=positions
    )
    result = launch("a.npz", cwd=tmp_path, program=(ROOT / "validation/abacus.py",))
    assert result.returncode == 0, result.stderr
    nbody, pm = (np.array(row[1:], float) for row in rows_of(tmp_path / "results/abacus_power.md"))
    assert abs(nbody).max() < 0.1 and pm[-2] < -10


def test_redshift_space_and_halos_are_those_of_gadget4(tmp_path):
    result = launch("--runs", 1, cwd=tmp_path, ranks=2, program=(ROOT / "validation/gadget4.py",))
    assert result.returncode == 0, result.stderr
    _, *errors = rows_of(tmp_path / "results/gadget4.md")[1]
    spectra, dispersions, masses = np.split(abs(np.array(errors, float)), [5, 8])
    assert spectra.max() < 1.5 and dispersions.max() < 4 and masses.max() < 8


def test_trees_are_compared_with_those_of_more_particles(tmp_path):
    script = ROOT / "validation" / "trees.py"
    result = launch("--particles", 24, "--seeds", 1, cwd=tmp_path, ranks=2, program=(script,))
    assert result.returncode == 0, result.stderr
    shares = re.search(r"by m_peak: satellites (\S+) against (\S+),", result.stdout).groups()
    assert all(0.05 < float(share) < 0.4 for share in shares)
