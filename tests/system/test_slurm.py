"""The job templates, under a real one-node SLURM on the loopback interface."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import psutil
import pytest

from ..support.helpers import ROOT, SEARCH_PATH, config, launch, refusal

pytestmark = pytest.mark.system
SMALL = "--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=1"
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=5
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
MpiDefault=pmi2
MailProg=/bin/true
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    """Starts the daemons, and gives a function that runs one SLURM command."""
    if not os.environ.get("CI") and (os.geteuid() or not shutil.which("slurmctld")):
        pytest.skip("needs root and SLURM's packages")
    with tempfile.TemporaryDirectory(prefix="slurm") as name:  # sockets need a short path
        folder, host = Path(name), socket.gethostname().split(".")[0]
        folder.chmod(0o755)
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        text = CONFIGURATION.format(host=host, folder=folder, ports=(free_port(), free_port()))
        (folder / "slurm.conf").write_text(text)
        environment = os.environ | {"SLURM_CONF": f"{folder}/slurm.conf", "PATH": SEARCH_PATH}

        def run(*command, cwd=None):
            options = {"env": environment, "cwd": cwd, "capture_output": True, "text": True}
            return subprocess.run(list(map(str, command)), timeout=120, **options)

        def start(*command):
            daemons.append(subprocess.Popen(command, env=environment))

        daemons = []
        files = [f"--{kind}-file={folder}/{kind}" for kind in ("key", "pid", "log", "seed")]
        try:
            start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
            wait_until((folder / "munge.socket").exists, 20)
            start("slurmctld", "-D")
            start("slurmd", "-D")
            wait_until(lambda: run("sinfo", "-h", "-o", "%T").stdout.strip() == "idle", 60)
            yield run
        finally:
            run("scancel", "--me")
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)


def submit(slurm, folder, template, *options, arguments=(), **changes):
    (folder / "my box.toml").write_text(config(**changes).to_toml())
    script = ROOT / "slurm" / template, "my box.toml", *arguments
    result = slurm("sbatch", "--parsable", *SMALL, *options, *script, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def outcomes(slurm, job):
    wait_until(lambda: not slurm("squeue", "-h").stdout.strip())
    return re.findall(
        r"(?s)JobState=(\w+).*?Restarts=(\d+)", slurm("scontrol", "show", "job", job).stdout
    )


def test_the_cpu_template_through_a_stop_a_requeue_and_the_finish(slurm, tmp_path):
    job = submit(slurm, tmp_path, "cpu.sbatch", side=32, time__steps=150)
    log = tmp_path / "output" / "run.log"
    wait_until(lambda: log.exists() and "step 2/" in log.read_text())
    slurm("scancel", "--signal=USR1", job)
    assert outcomes(slurm, job) == [("COMPLETED", "1")]
    printed = (tmp_path / f"slurm-{job}.out").read_text()
    assert re.search(
        r"(?s)on 2 rank\(s\) x 1 thread.*stopped by SIGUSR1.*resuming.*finished", printed
    )
    launch("run", "my box.toml", "--set", "output.directory=unbroken", cwd=tmp_path, ranks=2)
    ours, unbroken = (tmp_path / name / "snapshot_000.hdf5" for name in ("output", "unbroken"))
    assert ours.read_bytes() == unbroken.read_bytes()


def test_an_array_of_seeds_requeues_each_task(slurm, tmp_path):
    job = submit(
        slurm, tmp_path, "seeds.sbatch", "--array=3-4", time__steps=2, checkpoint__max_minutes=1e-9
    )
    assert outcomes(slurm, job) == [("COMPLETED", "1")] * 2
    assert len({path.read_text() for path in tmp_path.glob("output/seed_[34]/power_000.txt")}) == 2


def test_the_tasks_of_an_array_share_a_suite(slurm, tmp_path):
    options = "suite.sbatch", "--array=1-2", "--ntasks-per-node=1"
    job = submit(slurm, tmp_path, *options, arguments=("--rows", "0:30"), time__steps=20)
    wait_until(lambda: (tmp_path / "output" / "0003").exists())
    slurm("scancel", "--signal=USR1", f"{job}_1")
    assert sorted(outcomes(slurm, job)) == [("COMPLETED", "0"), ("COMPLETED", "1")]
    rows = [re.findall(r"row (\d+) finished", p.read_text()) for p in tmp_path.glob("slurm-*.out")]
    assert sorted(map(int, rows[0] + rows[1])) == list(range(30))
    with h5py.File(tmp_path / "output" / "suite.hdf5") as file:
        assert file["done"][:].tolist() == [True] * 30


def test_a_stop_file_ends_a_whole_array_for_good(slurm, tmp_path):
    (tmp_path / "output").mkdir()
    (tmp_path / "output" / "stop").touch()
    job = submit(slurm, tmp_path, "suite.sbatch", "--array=1-3%1", arguments=("--rows", "0:3"))
    assert sorted(set(outcomes(slurm, job))) == [("CANCELLED", "0"), ("FAILED", "0")]
    assert not list(tmp_path.glob("output/*/power_000.txt"))


def test_a_real_failure_is_not_requeued(slurm, tmp_path):
    job = submit(slurm, tmp_path, "cpu.sbatch", initial__density="absent.npy")
    assert outcomes(slurm, job) == [("FAILED", "0")]


def test_the_jobs_own_limit_is_found(slurm):
    script = "from pmsim.job.limits import slurm_time_left; print(slurm_time_left())"
    assert 240 < float(slurm("srun", "--time=5", sys.executable, "-c", script).stdout) <= 300


def test_a_launcher_without_mpi_is_caught(slurm, tmp_path):
    result = slurm(
        "srun", "-n2", "--mpi=none", "pmsim", "run", ROOT / "run" / "demo.toml", cwd=tmp_path
    )
    assert "launcher" in refusal(result) and not list(tmp_path.iterdir())


def test_a_stalled_job_is_requeued(slurm, tmp_path):
    changes = {"time__steps": 200, "checkpoint": {"stall_minutes": 0.2, "every_steps": 2}}
    job, log = submit(slurm, tmp_path, "cpu.sbatch", **changes), tmp_path / "output" / "run.log"
    wait_until(lambda: log.exists() and "step 3/" in log.read_text())
    tasks = [
        psutil.Process(int(line.split()[0]))
        for line in slurm("scontrol", "listpids", f"{job}.0").stdout.splitlines()[1:]
    ]
    next(task for task in tasks if task.environ().get("SLURM_PROCID") == "1").suspend()
    assert outcomes(slurm, job) == [("COMPLETED", "1")]
    assert re.search(
        r"(?s)has waited.*resuming.*finished", (tmp_path / f"slurm-{job}.out").read_text()
    )
