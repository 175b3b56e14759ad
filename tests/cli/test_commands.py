import re
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import pmsim
from pmsim.cli.main import pmsim as group

from ..support.helpers import ROOT, config, launch, refusal


def invoke(*arguments):
    return CliRunner().invoke(group, list(map(str, arguments)), catch_exceptions=False).stdout


def test_help_and_check_never_start_mpi():
    script = "import sys; sys.modules['mpi4py'] = None; from pmsim.cli import main; main()"
    for arguments in (["--help"], ["check", "run/demo.toml"]):
        result = launch(*arguments, cwd=ROOT, program=("-c", script), PMI_SIZE="4", PMI_RANK="0")
        assert result.returncode == 0 and result.stdout and not result.stderr


def test_the_wrong_launcher_is_caught_before_anything_is_written(tmp_path):
    options = {"cwd": tmp_path, "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    assert "--mpi=pmi2" in refusal(launch("run", ROOT / "run" / "demo.toml", **options))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", sorted((ROOT / "run").glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_parameter_files_are_valid(path):
    report = invoke("check", path, "--ranks", 64, "--set", "compute.device=gpu")
    assert "output 0" in report and "device memory per rank" in report and "disk: " in report


@pytest.mark.any_ranks
def test_analysis_of_snapshots(folder, comm):
    pmsim.run(config(time__steps=2, output__directory=folder, output__files=2))
    snapshot = folder / "snapshot_000"
    invoke("power", snapshot, "-o", folder / "power")
    assert np.loadtxt(folder / "power") == pytest.approx(
        np.loadtxt(folder / "power_000.txt"), rel=1e-4
    )
    invoke("power", snapshot, "--cross", snapshot, "-o", folder / "cross")
    assert np.loadtxt(folder / "cross")[:, 3:] == pytest.approx(1)
    invoke("bispectrum", snapshot, "--bins", 4, "-o", folder / "bispectrum")
    assert np.loadtxt(folder / "bispectrum").shape == (4, 3)
    invoke("plot", snapshot, "--resample", 2, "-o", folder / "slice.png")
    assert (folder / "slice.png").read_bytes().startswith(b"\x89PNG")
    for path, message in (("absent.hdf5", "does not exist"), ("power", "cannot read")):
        with pytest.raises(pmsim.InputError, match=message):
            invoke("power", folder / path)


def test_check_shows_the_forces_and_counts_every_product(tmp_path):
    (tmp_path / "p.toml").write_text(invoke("init"))
    more = ("output.halos=true", "output.grid=512", "lightcone.z_max=0.05")
    plain, full = (
        invoke("check", tmp_path / "p.toml", *(f"--set={key}" for key in keys))
        for keys in ((), more)
    )
    assert 'preset "nbody": 20 bullfrog steps' in plain and "force.late: p3m, mesh 128^3" in plain
    assert (
        re.search(r"grid_000.hdf5 +1 x 2.00 GiB", full)
        and "halos_000" in full
        and "lightcone.hdf5" in full
    )
    assert "memory per rank: 2." in full and re.search(r"memory per rank: \d+ MiB", plain)


def test_a_parameter_file_in_another_run_draws_a_warning(tmp_path):
    pmsim.run(config(8, time__steps=1, output__directory=tmp_path / "output"))
    (tmp_path / "output").rename(tmp_path / "moved")
    result = launch("run", "moved/parameters.toml", "--resume", cwd=tmp_path)
    assert (
        "lies in the run moved" in result.stderr and "--set output.directory=moved" in result.stderr
    )


@pytest.mark.parametrize(("kibibytes", "mesh"), [(450_000, 32), (3_000_000, 1024)])
def test_a_limit_on_the_address_space_is_met_before_the_work(tmp_path, kibibytes, mesh):
    (tmp_path / "p.toml").write_text(
        config(force__late__mesh=mesh, compute__precision="single").to_toml()
    )
    script = f"ulimit -v {kibibytes}; exec {sys.executable} -m pmsim run p.toml"
    result = subprocess.run(
        ["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert "ulimit -v" in refusal(result) and not (tmp_path / "output").exists()


def test_open_mpis_launcher_with_the_mpich_wheel_is_named(tmp_path, monkeypatch):
    for name in ("MPI4PY_LIBMPI", "MPI4PY_MPIABI"):
        monkeypatch.delenv(name, raising=False)
    result = launch("run", ROOT / "run" / "demo.toml", cwd=tmp_path, OMPI_COMM_WORLD_SIZE="2")
    assert "this launcher is Open MPI's" in refusal(result)


def test_mpi_starts_funneled_and_without_crays_gpu_support(tmp_path):
    script = (
        "import os; from pmsim.parallel.launch import load_mpi; mpi = load_mpi();"
        "print(mpi.Query_thread() == mpi.THREAD_SERIALIZED,"
        "os.environ['MPICH_GPU_SUPPORT_ENABLED'])"
    )
    assert (
        launch(cwd=tmp_path, program=("-c", script), MPICH_GPU_SUPPORT_ENABLED="1").stdout
        == "True 0\n"
    )


def test_init_is_short_and_check_says_what_to_expect(tmp_path):
    assert len(invoke("init").splitlines()) <= 25 < len(invoke("init", "--all").splitlines())
    (tmp_path / "p.toml").write_text(invoke("init"))
    report = invoke("check", tmp_path / "p.toml", "--set=box.size=128", "--ranks=2")
    assert "particle mass: 6.66e+11 Msun/h, and 3.33e+13" in report
    assert "Nyquist wave number: 1.57" in report and "within 1% up to k = 0.5 h/Mpc" in report
    assert re.search(r"rough time: \d+ s for the steps on 2 core", report)
