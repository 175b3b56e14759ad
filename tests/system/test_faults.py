"""Whatever ends a job, nothing hangs, and --resume ends in the unbroken run's bits."""

import os
import random
import subprocess
import time
from contextlib import suppress

import psutil
import pytest

from ..support.helpers import ROOT, command, config, launch

pytestmark = pytest.mark.system
RANKS = 3
SETTINGS = config(
    32,
    100,
    time__steps=6,
    output__redshifts=[3, 1, 0],
    output={"files": 2, "halos": True, "multipoles": True, "grid": 8},
    lightcone={"z_max": 0.03, "nside": 2, "shells": 2},
    checkpoint__every_steps=1,
    compute__precision="single",
)
rng = random.Random(2309)
IN_WRITES = [
    f"SIGKILL {rank} {moment} {count}"
    for rank, moment, most, draws in (
        (0, ".partial", 90, 2),
        (2, ".partial", 30, 1),
        (0, "snapshot_", 60, 1),
        (1, "snapshot_", 40, 1),
        (0, "power_", 6, 1),
        (0, "run.json", 4, 1),
        (0, "halos_", 20, 1),
        (1, "grid_", 6, 1),
        (0, "lightcone", 12, 1),
    )
    for count in rng.sample(range(1, most + 1), draws)
]
AT_RANDOM = [(step, round(rng.uniform(0, 0.05), 3)) for step in ("starting", "3")]


def arguments(folder):
    (folder / "p.toml").write_text(SETTINGS.replace({"output.directory": folder / "out"}).to_toml())
    return "run", folder / "p.toml", "--resume"


def products(folder):
    paths = (*folder.glob("out/*_00*"), *folder.glob("out/lightcone*"))
    return {path.name: path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert launch(*arguments(folder), cwd=ROOT, ranks=RANKS).returncode == 0
    return products(folder)


def check_recovery(folder, unbroken):
    assert products(folder).items() <= unbroken.items(), "a file appeared before it was whole"
    result = launch(*arguments(folder), cwd=ROOT, ranks=RANKS)
    assert result.returncode == 0 and "damaged" not in result.stderr, result.stderr
    assert products(folder) == unbroken


@pytest.mark.parametrize(
    "fault", [*IN_WRITES, "SIGKILL 1 step 3", "raise 2 step 4", "raise 0 .partial 9"]
)
def test_one_rank_fails(tmp_path, unbroken, fault):
    options = {"program": ("-m", "tests.support.faulty"), "FAULT": fault, "timeout": 60}
    assert launch(*arguments(tmp_path), cwd=ROOT, ranks=RANKS, **options).returncode not in (
        0,
        2,
        75,
    )
    check_recovery(tmp_path, unbroken)


@pytest.mark.parametrize(("step", "delay"), AT_RANDOM)
def test_the_whole_job_is_killed(tmp_path, unbroken, step, delay):
    with psutil.Popen(
        command(*arguments(tmp_path), ranks=RANKS), stdout=subprocess.PIPE, text=True
    ) as job:
        next(line for line in job.stdout if line.startswith((step, f"step {step}/")))
        processes = [*job.children(recursive=True), job]
        time.sleep(delay)
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    assert job.returncode != 0
    check_recovery(tmp_path, unbroken)


@pytest.mark.parametrize("kibibytes", [400, 2800])
def test_a_full_disk(tmp_path, unbroken, kibibytes):
    disk = tmp_path / "out"
    disk.mkdir()
    if os.geteuid():
        pytest.skip("mounting a small disk needs root")
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={kibibytes}k", "tmpfs", disk], check=True)
    try:
        result = launch(*arguments(tmp_path), cwd=ROOT, ranks=RANKS, timeout=60)
        assert result.returncode == 1 and result.stderr.count("No space left") == 1
        assert "Traceback" not in result.stderr
        subprocess.run(["mount", "-o", "remount,size=20m", disk], check=True)
        check_recovery(tmp_path, unbroken)
    finally:
        subprocess.run(["umount", disk], check=True)
