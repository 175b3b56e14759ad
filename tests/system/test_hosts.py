"""Runs across three hosts, over TCP."""

import os
import subprocess

import numpy as np
import psutil
import pytest

from ..support.helpers import config, launch, refusal
from ..support.hosts import three_hosts

pytestmark = pytest.mark.system
RUN = "-m", "pmsim", "run", "p.toml"
HURRIED = "--resume", "--set", "checkpoint.max_minutes=1e-9"


@pytest.fixture
def hosts(tmp_path):
    if os.geteuid() and not os.environ.get("CI"):
        pytest.skip("network namespaces need root")
    settings = config(16, 30, preset="nbody", time__steps=5, compute__threads=1, output__halos=True)
    (tmp_path / "p.toml").write_text(settings.to_toml())
    with three_hosts(tmp_path) as hosts:
        yield hosts


def test_hosts_give_the_bits_of_one_and_resume_on_others(hosts, tmp_path):
    assert launch(*RUN[2:], "--set", "output.directory=one", cwd=tmp_path, ranks=3).returncode == 0
    for ranks in ((1, 1, 1), (2, 1, 0)):
        assert hosts.run(ranks, *RUN, *HURRIED, cwd=tmp_path).returncode == 75
    assert hosts.run((0, 1, 2), *RUN, "--resume", cwd=tmp_path).returncode == 0
    for name in ("snapshot_000.hdf5", "halos_000.hdf5", "power_000.txt"):
        assert (tmp_path / "output" / name).read_bytes() == (tmp_path / "one" / name).read_bytes()


@pytest.mark.parametrize("hidden", ["output", "output/checkpoints"])
def test_a_host_that_cannot_see_the_run_is_named(hosts, tmp_path, hidden):
    assert hosts.run((1, 1, 1), *RUN, *HURRIED, cwd=tmp_path).returncode == 75
    hosts.mount(1, "-t", "tmpfs", "tmpfs", tmp_path / hidden)
    result = hosts.run((1, 1, 1), *RUN, "--resume", cwd=tmp_path)
    assert f"the host {hosts.names[1]} cannot see" in refusal(result)
    assert "overwrite" not in result.stderr and "step" not in result.stdout


@pytest.mark.parametrize("fault", ["has another version of", "cannot read"])
def test_a_host_with_another_input_is_named(hosts, tmp_path, fault):
    for seed, name in enumerate(("inputs", "stale")):
        (tmp_path / name).mkdir()
        if name == "inputs" or fault != "cannot read":
            np.save(tmp_path / name / "w.npy", np.random.default_rng(seed).normal(size=(16,) * 3))
    hosts.mount(2, "--bind", tmp_path / "stale", tmp_path / "inputs")
    result = hosts.run((1, 1, 1), *RUN, "--set", "initial.noise=inputs/w.npy", cwd=tmp_path)
    assert f"the host {hosts.names[2]} {fault}" in refusal(result)


@pytest.mark.parametrize("fault", ["cut", "frozen", "cut, until the time limit"])
def test_a_lost_host_ends_the_job(hosts, tmp_path, fault):
    keys, is_limited = ["time.steps=300", "checkpoint.every_steps=2"], "limit" in fault
    keys += ["checkpoint.stall_minutes=0.2"] * (not is_limited)
    arguments = *RUN, "--resume", *(f"--set={key}" for key in keys)
    environment = hosts.environment | {"PMSIM_STALLED": str(tmp_path / "stalled")}
    if is_limited:  # squeue gives the same answer whenever it is asked
        (tmp_path / "squeue").write_text("#!/bin/sh\necho 1:00\n")
        (tmp_path / "squeue").chmod(0o755)
        environment |= {"SLURM_JOB_ID": "7", "PATH": f"{tmp_path}:{environment['PATH']}"}
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "stdin": subprocess.DEVNULL,
        "text": True,
    }
    job = subprocess.Popen(
        hosts.command((1, 1, 1), *arguments), cwd=tmp_path, env=environment, **options
    )
    next(line for line in job.stdout if line.startswith("step 5/"))
    if fault == "frozen":
        (rank,) = (p for p in map(psutil.Process, hosts.processes(1)) if "run" in p.cmdline())
        rank.suspend()
    else:
        hosts.cut_off(1)
    assert job.wait(90) != 0 and (tmp_path / "stalled").exists()
    message = next(line for line in job.stderr if "pmsim: error" in line)
    assert "has waited" in message and ("time limit" if is_limited else "stall_minutes") in message
    result = launch(*arguments[2:], "--set=checkpoint.max_minutes=1e-9", cwd=tmp_path)
    assert result.returncode == 75 and "resuming from" in result.stdout
