"""The wheel works in a new environment, outside the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest

from ..support.helpers import ROOT

pytestmark = pytest.mark.system


def test_the_wheel_without_mpi_and_then_on_two_ranks(tmp_path):
    def shell(script, **extra):
        environment = os.environ | {"PATH": f"{tmp_path}/venv/bin:{os.environ['PATH']}"} | extra
        options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
        return subprocess.run(["bash", "-ec", script], check=True, **options).stdout

    shutil.copytree(ROOT / "pmsim", tmp_path / "source" / "pmsim")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    shell("pip wheel -q --no-deps ./source; rm -r source; pip install -q --no-compile pmsim-*.whl")
    (wheel,) = tmp_path.glob("pmsim-*.whl")
    names = {name.rpartition("/")[2] for name in zipfile.ZipFile(wheel).namelist()}
    assert {"particles.cu", "fields.cu", "cells.cu", "all_keys.toml", "py.typed"} <= names

    hidden = {"MPI4PY_LIBMPI": "/nonexistent"}  # as on a machine with no MPI
    printed = shell("pmsim init > p.toml && pmsim run p.toml && pmsim doctor", **hidden)
    assert "on 1 rank(s)" in printed and "MPI: none found" in printed
    printed = shell(
        f"pip install -q '{wheel.name}[mpich]'; mpirun -n 2 pmsim run p.toml --overwrite"
    )
    assert "on 2 rank(s)" in printed and (tmp_path / "output" / "snapshot_000.hdf5").exists()


def test_the_lowest_declared_versions(tmp_path):
    shutil.copytree(
        ROOT / "pmsim", tmp_path / "source" / "pmsim", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors = [
        need.replace(">=", "==")
        for need in project["dependencies"] + project["optional-dependencies"]["mpich"]
    ]
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    (tmp_path / "p.toml").write_text(
        'preset = "nbody"\nbox = {size = 32, particles = 16}\n'
        "output = {halos = true, multipoles = true, grid = 8}\n"
        "lightcone = {z_max = 0.01, nside = 4}\n"
    )
    gradient = (
        "import pmsim; s, back = pmsim.vjp(pmsim.Config(box={'size': 99, 'particles': 8}));"
        "print(back(s.local_displacements()).cosmology)"
    )
    for command in (
        ["pip", "install", "-q", "--no-compile", "--only-binary=:all:", "./source", *floors],
        ["mpirun", "-n", "2", "pmsim", "run", "p.toml"],
        ["pmsim", "run", "output/parameters.toml", "--resume"],
        ["pmsim", "power", "output/snapshot_000.hdf5"],
        ["python", "-c", gradient],
    ):
        environment = os.environ | {"PATH": f"{tmp_path}/venv/bin:{os.environ['PATH']}"}
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "output" / "lightcone.png").exists()
