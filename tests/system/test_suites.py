"""Suites as jobs: killed, signalled, and on a full disk."""

import resource
import subprocess
from functools import partial

import h5py
import pytest

from ..support.helpers import command, config, launch

pytestmark = pytest.mark.system
SUITE = "suite", "p.toml", "--rows", "0:12", "--resume"
ON_OPENING = """
import os, signal, sys
from pmsim.cli import main

def send(event, arguments):
    if event == "open" and str(arguments[0]).endswith("0001/run.log"):
        os.kill(os.getpid(), signal.{})

sys.addaudithook(send)
main()
"""


@pytest.fixture(autouse=True)
def parameters(tmp_path):
    (tmp_path / "p.toml").write_text(config(8, output__snapshot="none", time__steps=30).to_toml())


def flags(folder, name):
    with h5py.File(folder / "output/suite.hdf5") as file:
        return file[name][...].nonzero()[0].tolist()


@pytest.mark.parametrize("groups", [1, 3])
def test_a_row_that_kills_its_job_twice_is_skipped_and_named(groups, tmp_path):
    program = "-c", ON_OPENING.format("SIGKILL")
    *_, last = (launch(*SUITE, cwd=tmp_path, ranks=groups, program=program) for _ in range(3))
    assert last.returncode == 1 and "row 1: it has killed its job 2 times" in last.stderr
    assert flags(tmp_path, "failed") == [1] and len(flags(tmp_path, "done")) == 11
    assert launch(*SUITE, "--ranks-per-run", 2, cwd=tmp_path, ranks=2).returncode == 0
    assert not flags(tmp_path, "failed")


def test_a_signal_to_one_group_stops_all(tmp_path):
    result = launch(*SUITE, cwd=tmp_path, ranks=2, program=("-c", ON_OPENING.format("SIGUSR1")))
    assert result.returncode == 75 and len(flags(tmp_path, "done")) < 6
    assert launch(*SUITE, cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_full_disk_while_gathering(share, tmp_path):
    assert launch(*SUITE, cwd=tmp_path).returncode == 0
    room = int(share * (tmp_path / "output/suite.hdf5").stat().st_size)
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (room, room))
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "preexec_fn": limit}
    result = subprocess.run(command(*SUITE), **options)
    assert result.returncode == 1 and "suite.hdf5: File too large" in result.stderr
    assert "Traceback" not in result.stderr and len(flags(tmp_path, "done")) == 12
