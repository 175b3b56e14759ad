"""What only a real device can show. `make test-gpu` runs these."""

import json
import signal
import subprocess
import sys
import time
from importlib.util import find_spec

import numpy as np
import pytest

import pmsim
from pmsim.job.outputs import Outputs
from pmsim.plan.memory import CUDA_CONTEXT
from pmsim.plan.plan import make_plan

from ..support import standin
from ..support.helpers import ROOT, launch

__test__ = standin.real_gpu_present() and "tests.support.emulator" not in sys.modules
pytestmark = pytest.mark.usefixtures("cupy")
QUIET = {"snapshot": "none", "plots": False}


def settings(preset, side, changes=None):
    box = {"size": 2 * side, "particles": side}
    config = pmsim.Config(preset=preset, box=box, compute={"device": "gpu"}, output=QUIET)
    return config.replace(changes or {})


@pytest.mark.parametrize("ranks", [pytest.param("many", marks=pytest.mark.mpi), "one"])
@pytest.mark.parametrize("preset", ["pm", "nbody"])
def test_the_power_is_the_cpus(preset, ranks):
    gpu, cpu = (
        pmsim.power_spectrum(pmsim.Simulation(settings(preset, 128, {"compute.device": d})).run())
        for d in ("gpu", "cpu")
    )
    assert abs(gpu.power / cpu.power - 1)[cpu.k < 1 / 2].max() < 1e-3


def peak_of_the_pools(cupy, work):
    """The most bytes that CuPy's pools, pmsim's among them, have held at once."""
    from pmsim.backend.gpu.workspace import pools_of

    pools = pools_of(cupy)
    pools.release()
    peaks = []

    class Watch(cupy.cuda.MemoryHook):
        def alloc_postprocess(self, **_):
            peaks.append(pools.total_bytes)

    with Watch():
        work()
    return max(peaks)


SPHERES = {"overdensities": ["200m"], "subsample": 0.01, "member_ids": True}
CONE = {"z_max": 0.1, "nside": 512, "halos": True}


@pytest.mark.parametrize("ranks", [pytest.param("many", marks=pytest.mark.mpi), "one"])
@pytest.mark.parametrize(
    ("preset", "side", "changes"),
    [
        ("pm", 384, {"output.power": False}),
        ("pm", 2 * 131, {}),  # a large prime takes cuFFT's largest work areas
        ("pm", 256, {"output.halos": True, "output.multipoles": True, "lightcone": CONE}),
        ("nbody", 384, {"output.power": False}),
        ("nbody", 256, {"box.size": 128, "time.z_end": 1}),
        ("nbody", 256, {"output.halos": True, "halos": SPHERES, "compute.precision": "double"}),
        ("nbody", 256, {"output.trees": True, "time.z_end": 0.7}),
        ("paper", 256, {"time.steps": 3}),
    ],
    ids=["pm", "prime", "cone", "nbody", "fine", "spheres", "trees", "paper"],
)
def test_the_prediction_covers_the_pools(cupy, comm, folder, preset, side, changes, ranks):
    config = settings(preset, side, changes | {"output.directory": folder})
    predicted = Outputs(make_plan(config, comm)).memory(comm.size).device - CUDA_CONTEXT
    peak = comm.max(peak_of_the_pools(cupy, lambda: pmsim.run(config)))
    print(f"{peak / 2**30:.2f} of {predicted / 2**30:.2f} GiB")
    assert predicted / 3 < peak < predicted


def test_a_killed_run_resumes(tmp_path):
    changes = {"output.directory": tmp_path / "out", "checkpoint.every_steps": 5}
    config = settings("nbody", 192, changes)
    (tmp_path / "p.toml").write_text(config.to_toml())
    command = [sys.executable, "-m", "pmsim", "run", tmp_path / "p.toml"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL) as job:
        while job.poll() is None and not any(tmp_path.glob("out/checkpoints/*/manifest.hdf5")):
            time.sleep(0.01)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    later = "--set", "checkpoint.every_steps=100"
    result = launch("run", tmp_path / "p.toml", "--resume", *later, cwd=ROOT, ranks=2)
    assert result.returncode == 0 and "resum" in result.stdout, result.stderr
    pmsim.run(config.replace({"output.directory": tmp_path / "whole"}))
    resumed, whole = (np.loadtxt(tmp_path / name / "power_000.txt") for name in ("out", "whole"))
    assert abs(resumed[:, 1] / whole[:, 1] - 1)[whole[:, 0] < 1 / 2].max() < 1e-3


BESIDE_JAX = """
import json, cupy, jax, jax.numpy as jnp, pmsim, pmsim.jax
noise = jax.random.normal(jax.random.key(0), (32, 32, 32))
gradients = []
for device in ("gpu", "cpu"):
    box, compute = {"size": 128, "particles": 32}, {"device": device}
    config = pmsim.Config(preset="pm", box=box, compute=compute)
    simulation = pmsim.jax.simulate(config)
    loss = lambda noise: (simulation(noise).displacements ** 2).mean()
    gradients.append(jax.jit(jax.grad(loss))(noise))
error = jnp.linalg.norm(gradients[0] - gradients[1]) / jnp.linalg.norm(gradients[1])
print(json.dumps([noise.device.platform, noise.device.memory_stats()["pool_bytes"], float(error)]))
"""


def test_jax_for_cuda_leaves_room_and_gets_the_cpus_gradient():
    if not any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        pytest.skip("JAX for CUDA is not installed")
    result = launch(cwd=ROOT, program=("-c", BESIDE_JAX), JAX_PLATFORMS="")
    assert result.returncode == 0, result.stderr
    platform, held, error = json.loads(result.stdout)
    assert platform == "gpu" and held < 2**30 and error < 1e-2
