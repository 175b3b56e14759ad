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
