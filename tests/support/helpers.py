"""Small things that many tests need."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np

import pmsim
from pmsim.parallel.lattice import Lattice
from pmsim.parallel.team import Team
from pmsim.particles.state import to_sites
from pmsim.plan.plan import force_of
from pmsim.stepping.schedule import Step

ROOT = Path(__file__).parents[2]
SEARCH_PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
MPIRUN = shlex.split(os.environ.get("MPIRUN", str(Path(sys.executable).with_name("mpirun"))))
# The columns of a halo file that pmsim 0.1 did not write.
STRUCTURE = {
    *("inner_position", "inner_velocity", "r25", "r50", "r75", "r90", "r98"),
    *("angular_momentum", "axis_lengths", "major_axis", "minor_axis"),
}


def config(side=16, size=100.0, **changes):
    """A small run of the paper's method in double precision. Keys have __ for the dot."""
    base = pmsim.Config(
        preset="paper",
        box={"size": size, "particles": side},
        compute={"precision": "double"},
        output={"plots": False},
    )
    return base.replace({key.replace("__", "."): value for key, value in changes.items()})


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def error(values, expected):
    return rms(values - expected) / rms(expected)


def sites(side, size):
    return np.stack(np.meshgrid(*[np.arange(side) * size / side] * 3, indexing="ij"), axis=-1)


def make_lattice(side, size, precision="double", **compute):
    return Lattice(Team.start(precision=precision, **compute), side, size)


def scatter(lattice, field):
    """This rank's part of a whole field [i, j, k, axis]."""
    backend = lattice.team.backend
    return backend.from_host(np.moveaxis(field[lattice.slabs.local], -1, 0).copy(), backend.real)


def collect(lattice, field):
    return np.concatenate(lattice.team.comm.allgather(to_sites(lattice.team, field)))


def whole_force(lattice, settings):
    """The late force of a configuration, as something with `lattice` and `kick`."""
    force = force_of(settings.completed(), "late")

    def kick(psi, pi, factor):
        force.kick(lattice, psi, pi, Step(1, 1.0, 1 / factor, 1 / factor, 0.0, "late"))

    return SimpleNamespace(lattice=lattice, kick=kick)


def acceleration(force, psi):
    total = force.lattice.zeros()
    force.kick(scatter(force.lattice, psi), total, 1.0)
    return collect(force.lattice, total)


def displacements(state):
    return state.gather(state.local_displacements())


def velocities(state):
    return state.gather(state.local_velocities())


def particles_in(path):
    with h5py.File(path) as file:
        return {name: dataset[...] for name, dataset in file["PartType1"].items()}


def command(*arguments, ranks=1, program=("-m", "pmsim")):
    launcher = [*MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *program, *map(str, arguments)]


def launch(*arguments, cwd, ranks=1, program=("-m", "pmsim"), timeout=240, **environment):
    return subprocess.run(
        command(*arguments, ranks=ranks, program=program),
        cwd=cwd,
        env={**os.environ, **environment},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def refusal(result):
    """The one message of a process that refused its input."""
    assert result.returncode == 2, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    (message,) = (line for line in result.stderr.splitlines() if "pmsim: error" in line)
    return message


def flip(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 0x10
    path.write_bytes(data)
