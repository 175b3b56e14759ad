"""The command line under $MPIRUN."""

import os
import pty
import re
import subprocess
from contextlib import suppress

import h5py
import numpy as np
import pytest

from ..support.helpers import ROOT, command, config, launch, particles_in, refusal

FAULTY = ("-m", "tests.support.faulty")


@pytest.fixture
def parameters(tmp_path):
    settings = config(8, 40, time__steps=4, output__directory=tmp_path / "out")
    (tmp_path / "p.toml").write_text(settings.to_toml())
    return tmp_path / "p.toml"


def test_bad_input_is_printed_once(parameters):
    result = launch("run", parameters, "--set", "time.stesp=3", cwd=ROOT, ranks=3)
    assert "Did you mean time.steps?" in refusal(result)
    assert not parameters.with_name("out").exists()


def test_more_ranks_than_planes(parameters):
    assert "at most 8 ranks" in refusal(launch("run", parameters, cwd=ROOT, ranks=9))


def test_an_exception_on_one_rank_ends_the_job(parameters):
    result = launch("run", parameters, cwd=ROOT, ranks=3, program=FAULTY, FAULT="raise 1 step 2")
    assert result.returncode == 1 and "injected" in result.stderr


def test_an_exception_in_a_script_ends_the_job():
    script = (
        "import pmsim; s = pmsim.Simulation(pmsim.Config(box={'size': 9, 'particles': 8}));"
        "1 / (1 - s.state.rank); s.run()"
    )
    result = launch(cwd=ROOT, ranks=2, program=("-c", script))
    assert result.returncode != 0 and "ZeroDivisionError" in result.stderr


def test_signals_stop_cleanly_and_the_run_resumes(parameters):
    for step, (name, rank) in enumerate((("SIGUSR1", 0), ("SIGTERM", 1), ("SIGINT", 2)), start=1):
        options = {"cwd": ROOT, "ranks": 3, "program": FAULTY, "FAULT": f"{name} {rank} step 1"}
        result = launch("run", parameters, "--resume", **options)
        assert result.returncode == 75 and f"stopped by {name}" in result.stdout
        assert re.findall(r"(?m)^step (\d)/4", result.stdout) == [str(step)]
        assert "\x1b" not in result.stdout, "a log gets plain lines"
    other = parameters.with_name("other")
    for arguments in (["--resume"], ["--set", f"output.directory={other}"]):
        assert launch("run", parameters, *arguments, cwd=ROOT, ranks=3).returncode == 0
    resumed, unbroken = (
        particles_in(other.with_name(n) / "snapshot_000.hdf5") for n in ("out", "other")
    )
    assert np.array_equal(resumed["Coordinates"], unbroken["Coordinates"])


def on_a_terminal(*arguments, ranks):
    screen, terminal = pty.openpty()
    options = {"stdin": subprocess.DEVNULL, "env": os.environ | {"TERM": "xterm", "COLUMNS": "100"}}
    process = subprocess.Popen(command(*arguments, ranks=ranks), stdout=terminal, **options)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # which is how a terminal ends
        while piece := os.read(screen, 1 << 16):
            shown += piece
    assert process.wait() == 0
    return shown


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_progress_bar(parameters, ranks):
    shown = on_a_terminal("run", parameters, ranks=ranks)
    assert b"left:" in shown and b"late force" not in shown
    assert (parameters.with_name("out") / "run.log").read_text().count("late force") == 3


def test_a_suite_shows_its_rows_and_the_time_left(parameters):
    shown = on_a_terminal("suite", parameters, "--rows", "0:3", ranks=2)
    assert b"3/3 rows" in shown and b"left:" in shown and b"finished in" not in shown


def test_a_suite_through_a_kill_a_signal_and_two_jobs_at_once(parameters):
    arguments = (
        "suite",
        parameters,
        "--rows",
        "0:24",
        "--resume",
        "--set",
        "checkpoint.every_steps=1",
    )
    out, faulty = parameters.with_name("out"), {"cwd": ROOT, "program": FAULTY}
    assert launch(*arguments, FAULT="SIGKILL 0 step 7", **faulty).returncode == -9
    stopped = launch(*arguments, "--ranks-per-run", 3, ranks=3, FAULT="SIGUSR1 1 step 3", **faulty)
    assert stopped.returncode == 75 and "stopped by SIGUSR1" in stopped.stdout
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "text": True}
    jobs = [subprocess.Popen(command(*arguments, ranks=ranks), **options) for ranks in (2, 1)]
    printed = "".join(job.communicate(timeout=240)[0] for job in jobs)
    assert [job.returncode for job in jobs] == [0, 0]
    # Row 1, during which a job was killed, has waited for the others.
    assert sorted(map(int, re.findall(r"row (\d+) finished", printed))) == list(range(1, 24))
    for log in out.glob("*/run.log"):
        assert re.findall(r"step (\d)/4", log.read_text()) == list("1234")
    with h5py.File(out / "suite.hdf5") as file:
        assert file["done"][:].tolist() == [True] * 24 and np.isfinite(file["power"]).all()


def test_a_suite_goes_on_after_a_row_that_crashes(parameters):
    arguments = "suite", parameters, "--rows", "0:4"
    result = launch(*arguments, cwd=ROOT, ranks=2, program=FAULTY, FAULT="raise 1 step 2")
    assert result.returncode == 1 and "3 of 4 rows are finished" in result.stdout
    assert (
        re.search(r"row \d failed: .*injected", result.stderr) and "Traceback" not in result.stderr
    )
    checked = launch("check", *arguments[1:], "--ranks", 4, "--ranks-per-run", 2, cwd=ROOT).stdout
    assert re.search(r"(?s)4 rows, by 2 group.*memory per rank.*disk", checked)


def test_doctor():
    result = launch("doctor", cwd=ROOT, ranks=3)
    assert result.returncode == 0 and result.stdout.count("ranks: 3 on 1 node(s), 3 per node") == 1
    assert re.search("Zel'dovich: .* ok", result.stdout)
