"""What can be proved about the GPU back end on any machine."""

import inspect
import os
import re
import subprocess
import sys
import threading
from collections import Counter
from functools import reduce

import h5py
import numpy as np
import pytest

import pmsim
from pmsim.backend.gpu import staging
from pmsim.backend.gpu.kernels import Kernels, compiler_options
from pmsim.cli.small_runs import GPU_CHECKS
from pmsim.initial.ngenic import NGenIcNoise
from pmsim.parallel.communicator import Communicator
from pmsim.parallel.launch import Node, world
from pmsim.parallel.resources import require_on_each_rank
from pmsim.parallel.team import Team

from ..support import standin
from ..support.helpers import ROOT, config, displacements, error, launch, refusal
from ..support.standin import array, ledger, raw
from ..support.standin import cupy as stand_in

needs_stand_in = pytest.mark.skipif(
    standin.real_gpu_present(), reason="tests the stand-in's records"
)
ON_STAND_IN = ("-m", "tests.support.standin")


@pytest.mark.any_ranks
@pytest.mark.parametrize(("precision", "limit"), [("double", 1e-11), ("single", 1e-4)])
def test_a_whole_run_matches_the_cpu(cupy, precision, limit):
    settings = config(time__steps=4, compute__precision=precision)
    cpu, gpu = (
        pmsim.Simulation(settings.replace({"compute.device": d})).run() for d in ("cpu", "gpu")
    )
    assert isinstance(gpu.psi, cupy.ndarray)
    assert error(displacements(gpu), displacements(cpu)) < limit
    assert pmsim.power_spectrum(gpu).power == pytest.approx(
        pmsim.power_spectrum(cpu).power, rel=limit
    )


@needs_stand_in
@pytest.mark.any_ranks
def test_steps_move_no_field_to_or_from_the_host(cupy, comm):
    simulation = pmsim.Simulation(config(32, time__steps=2, compute__device="gpu"))
    assert simulation.state.a == 0
    ledger.downloads.clear()
    ledger.uploads.clear()
    sent = simulation.team.comm.bytes_sent
    simulation.run()
    plane = 32**2 * 8
    assert max(size for size, pinned in ledger.downloads + ledger.uploads if not pinned) < plane / 4
    staged = sum(size for size, pinned in ledger.downloads if pinned)
    assert staged == simulation.team.comm.bytes_sent - sent
    assert (staged > 0) == (comm.size > 1)


@needs_stand_in
@pytest.mark.any_ranks
@pytest.mark.parametrize("visible", ["4,6", "7"])
def test_ranks_take_the_visible_gpus_in_turn(cupy, comm, monkeypatch, visible):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    Team.start(device="gpu")
    assert cupy.devices_used[-1] == (visible.split(",") * comm.size)[comm.rank]


@needs_stand_in
@pytest.mark.mpi
def test_groups_of_ranks_share_out_the_gpus_and_the_cores(cupy, comm, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    alone = Team.start(world().Split(comm.rank), device="gpu")
    assert cupy.devices_used[-1] == "46"[comm.rank % 2]
    assert alone.backend.threads == max(os.cpu_count() // comm.size, 1)


def test_slurm_tells_a_group_its_place_on_the_node(monkeypatch):
    slurm = {"STEP_TASKS_PER_NODE": "2(x2),4", "NODEID": "2", "LOCALID": "3"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    node = Node.of(Communicator())
    assert node.rank == 3 and node.cores <= max(os.cpu_count() // 4, 1)


@needs_stand_in
@pytest.mark.mpi
def test_ranks_that_share_a_gpu_share_its_memory(cupy, comm, monkeypatch):
    """The stand-in has 24 GB."""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", str(comm.rank))
    require_on_each_rank(Team.start(device="gpu"), host=0, device=15e9)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with pytest.raises(pmsim.InputError, match=f"a GPU that {comm.size} ranks share"):
        require_on_each_rank(Team.start(device="gpu"), host=0, device=15e9)


@needs_stand_in
@pytest.mark.parametrize(("solver", "copies"), [("sweep", 0), ("fft", 2)])
def test_cufft_writes_straight_to_the_mesh(cupy, solver, copies):
    """Only the transforms along x go through a buffer."""
    settings = config(16, 32, preset="pm", compute__device="gpu", force__late__poisson=solver)
    simulation = pmsim.Simulation(settings)
    simulation.take_step()
    ledger.copies.clear()
    simulation.take_step()
    assert sum(ledger.copies) // (32 * 32 * 34 * 8) == copies  # the remainder is ghost planes


@needs_stand_in
def test_a_step_of_nbody_sorts_once(cupy):
    simulation = pmsim.Simulation(config(8, 8, preset="nbody", compute__device="gpu"))
    for _ in simulation.schedule:
        ledger.launches.clear()
        simulation.take_step()
    launches = Counter(ledger.launches)
    assert launches["number_slots"] == 1 and launches["counting_sort"] == 2  # to count and to place
    assert launches["list_cluster_pairs"] == 2 and launches["kick_listed"] >= 8


@needs_stand_in
@pytest.mark.mpi
def test_a_cone_and_its_halos_leave_the_particles_of_many_ranks_on_the_device(cupy, comm, folder):
    """A step downloads less than one number, or 8 bytes, for each particle.

    So thin a slab is mostly border, and borders and the cone's crossings pass through the host.
    """
    cone = {"z_max": 0.02, "nside": 4, "shells": 2, "halos": True}
    output = {"directory": folder, "snapshot": "none", "power": False}
    settings = config(32, 128, preset="pm", time__steps=4, lightcone=cone, output=output)
    ledger.downloads.clear()
    pmsim.run(settings.replace({"compute.device": "gpu", "halos.min_members": 8}))
    with h5py.File(folder / "lightcone_halos.hdf5") as file:
        assert len(file["mass"]) > 3
    in_the_whole_run = comm.sum(sum(size for size, pinned in ledger.downloads if not pinned))
    assert in_the_whole_run / 4 / 32**3 < (2 if comm.size == 1 else 8)


@needs_stand_in
def test_a_step_with_a_cone_its_halos_and_trees_leaves_the_particles_on_the_device(cupy, folder):
    """In bytes a particle and step, where Ψ alone has 24."""
    cone = {"z_max": 0.03, "nside": 4, "shells": 2, "halos": True}
    output = {"directory": folder, "snapshot": "none", "power": False, "trees": True}
    settings = config(20, 80, preset="nbody", time__steps=5, lightcone=cone, output=output)
    ledger.downloads.clear()
    sizes = {"halos.min_members": 10, "trees.min_members": 10}
    pmsim.run(settings.replace({"compute.device": "gpu"} | sizes))
    with h5py.File(folder / "lightcone_halos.hdf5") as file:
        assert len(file["mass"]) > 3 and len(pmsim.open_subhalos(folder / "subhalos_000.hdf5")) > 3
    downloads = [size for size, pinned in ledger.downloads if not pinned]
    assert sum(downloads) / 5 / 20**3 < 6


@needs_stand_in
@pytest.mark.mpi
def test_the_device_works_while_messages_travel(cupy, comm):
    """The stand-in's second stream copies nothing until the host waits for it."""
    team = Team.start(device="gpu")
    sent, received = team.backend.from_host([comm.rank], float), cupy.zeros(1, float)
    above, below = (comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size
    pending = []

    def work():
        pending.extend(copy for copy in team.backend._staging._stream.copies if copy)

    team.swap([(above, sent)], [(below, received)], meanwhile=[work])
    assert len(pending) == 1 and received.get() == below


@needs_stand_in
@pytest.mark.system
def test_the_doctor_runs_every_kernel(cupy):
    """That of the exports needs a second rank, with which the emulator's test runs the doctor."""
    ledger.launches.clear()
    for name, result in GPU_CHECKS.items():
        assert error(result(16, {"device": "gpu"}), result(16, {"device": "cpu"})) < 1e-4, name
    sources = "".join(path.read_text() for path in (ROOT / "pmsim").rglob("*.cu"))
    assert {*re.findall(r"__global__ void (\w+)", sources)} - {*ledger.launches} == {"pack_exports"}


def test_the_real_gpus_tests_fail_without_one():
    arguments = "--only-gpu", "-p", "no:cacheprovider", __file__
    result = launch(*arguments, cwd=ROOT, program=("-m", "pytest"), CUDA_VISIBLE_DEVICES="")
    assert result.returncode and "finds no GPU" in result.stderr


@needs_stand_in
def test_kernels_are_built_once(cupy):
    simulation = pmsim.Simulation(config(time__steps=4, compute__device="gpu"))
    for step in simulation:
        if step.number == 2:
            assert ledger.lookups
            ledger.lookups.clear()
    assert not ledger.lookups


@needs_stand_in
@pytest.mark.mpi
def test_pinned_memory_is_bounded(cupy, monkeypatch):
    monkeypatch.setattr(staging, "PINNED_BYTES", 4096)
    array.pinned.clear()
    cpu, gpu = (pmsim.Simulation(config(time__steps=2, compute__device=d)) for d in ("cpu", "gpu"))
    assert error(displacements(gpu.run()), displacements(cpu.run())) < 1e-11
    assert max(buffer.size for buffer in array.pinned) == 4096


@needs_stand_in
@pytest.mark.parametrize("kind", [RuntimeError, raw.CompileException])
def test_a_missing_toolkit_is_one_clear_message(cupy, monkeypatch, kind):
    def missing(code, options):
        raise kind("CuPy failed to load libnvrtc.so.12")

    monkeypatch.setattr(cupy, "RawModule", missing)
    with pytest.raises(pmsim.InputError, match=r"libnvrtc.*`ctk` extra of CuPy 14"):
        Team.start(device="gpu")


@needs_stand_in
def test_a_home_that_cannot_be_written_to_only_costs_time(cupy, monkeypatch, tmp_path):
    (tmp_path / "home").touch()
    monkeypatch.setattr(os, "environ", {**os.environ, "HOME": str(tmp_path / "home")})
    del os.environ["CUPY_CACHE_DIR"]
    with pytest.raises(OSError):
        cupy.RawModule(code="", options=())
    assert pmsim.Simulation(config(8, time__steps=1, compute__device="gpu")).run().a == 1


@needs_stand_in
def test_whole_fields_go_up_without_pinned_memory(cupy):
    ledger.pinned_pool.clear()
    noise = np.random.default_rng(0).standard_normal((32, 32, 32))
    state = pmsim.Simulation(config(32, compute__device="gpu"), noise=noise).state
    moved = state.copy(displacements=np.stack([noise] * 3, axis=-1))
    assert np.array_equal(moved.local_displacements()[..., 2], noise)
    assert max(ledger.pinned_pool) < noise.nbytes / 2


@needs_stand_in
def test_work_on_the_host_takes_all_threads(cupy, monkeypatch):
    threads, planes = set(), NGenIcNoise._planes

    def watched(*arguments):
        threads.add(threading.get_ident())
        return planes(*arguments)

    monkeypatch.setattr(NGenIcNoise, "_planes", watched)
    monkeypatch.setattr(Node, "of", lambda comm: Node(rank=0, ranks=1, cores=2))
    settings = config(8, initial__generator="ngenic", compute__device="gpu")
    assert pmsim.Simulation(settings).state.a == 0 and len(threads) > 1


@needs_stand_in
def test_ffts_come_in_batches(cupy):
    backend = Team.start(device="gpu").backend
    backend.block_bytes = 1 << 40
    huge = stand_in.ndarray(np.broadcast_to(np.complex64(0), (2048, 2048, 1025)))
    sizes = [huge[planes].size for planes in backend._batches(huge, 0)]
    assert sum(sizes) == huge.size and max(sizes) < 2**31


def test_the_stand_in_is_strict():
    device, host = stand_in.zeros(4, np.float32), np.zeros(4, np.float32)
    for mixing in (
        lambda: device + host,
        lambda: host * device,
        lambda: np.asarray(device),
        lambda: device.__setitem__(..., host),
        lambda: host.__setitem__(..., device),
        lambda: stand_in.sqrt(host),
    ):
        with pytest.raises(TypeError):
            mixing()

    def drift(*arguments):
        options, flag = compiler_options(real=host.dtype, item="REAL"), stand_in.zeros(1, np.int32)
        Kernels(stand_in).launch("fields", options, "drift", 4, *arguments, np.float32(1), flag)

    drift(4, device, device.copy(), np.float32(1))
    for wrong in (
        (4, device, device, 1.0),
        (np.int32(4), device, device, np.float32(1)),
        (4, device, host, np.float32(1)),
        (4, device, device.astype(float), np.float32(1)),
    ):
        with pytest.raises(TypeError, match="drift takes"):
            drift(*wrong)


def real_signature(function):
    """Cython's functions have theirs in the docstring, with C types that must be dropped."""
    try:
        return inspect.signature(function)
    except (ValueError, TypeError):
        parameters = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1].replace("\\", "")
        untyped, scope = re.sub(r"\w+ (\w+)", r"\1", parameters), {}
        exec(f"def f({untyped}): ...", scope)
        return inspect.signature(scope["f"])


@needs_stand_in
@pytest.mark.mpi
def test_every_call_fits_the_real_cupy(monkeypatch):
    import cupy as real

    for name, module in standin.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    settings = config(compute__device="gpu", initial__fixed=True, time__steps=2, box__size=30)
    simulation = pmsim.Simulation(settings.replace({"force.early.steps": 2}))
    simulation.team.backend.block_bytes = 1 << 14
    pmsim.residual(simulation.run(), simulation.lpt(2, 0))
    pmsim.power_spectrum(simulation.state)
    late = {"method": "p3m", "substeps": 4}
    pmsim.Simulation(settings.replace({"force.late": late, "force.early.steps": 1})).run()
    late = {"method": "p3m", "shell_kicks": 2, "softening": 0.1, "poisson": "sweep"}
    with_inner_kicks = pmsim.Simulation(
        settings.replace({"force.late": late, "force.early.steps": 1})
    )
    assert with_inner_kicks.run().team.timed.seconds["sweep"] > 0
    pmsim.multipoles(pmsim.Simulation(settings.replace({"preset": "pm", "time.steps": 3})).run())
    state, pullback = pmsim.vjp(settings)
    pullback(displacements=state.local_displacements())
    GPU_CHECKS["halos"](4, {"device": "gpu"})
    monkeypatch.undo()
    for name, uses in ledger.calls.items():
        assert uses, f"the stand-in has cupy.{name}, which is never used"
        function = reduce(getattr, name.split("."), real)
        for positional, keywords in uses:
            count = positional - inspect.isclass(function)
            real_signature(function).bind(*range(count), **dict.fromkeys(keywords))


@pytest.fixture
def gpu_parameters(tmp_path):
    settings = config(
        10, 20, compute__device="gpu", time__steps=2, output__directory=tmp_path / "out"
    )
    (tmp_path / "p.toml").write_text(settings.replace({"force.late.mesh": 21}).to_toml())
    return tmp_path / "p.toml"


def test_no_gpu_is_one_clear_message(gpu_parameters):
    result = launch("run", gpu_parameters, cwd=ROOT, ranks=2, CUDA_VISIBLE_DEVICES="")
    assert "no usable GPU" in refusal(result) and not gpu_parameters.with_name("out").exists()


def test_no_cupy_is_one_clear_message(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(pmsim.InputError, match="Install the `cuda12`"):
        pmsim.Simulation(config(compute__device="gpu"))


OVERRUN = """
import numpy as np
from pmsim.backend.gpu.kernels import Kernels, compiler_options
from tests.support.standin import cupy
a, one = cupy.zeros(5000, np.float64), np.float64(1)
options = compiler_options(real=a.dtype, item="REAL")
Kernels(cupy).launch("fields", options, "drift", 5001, 5001, a, a.copy(),
                     one, one, cupy.zeros(1, np.int32))
"""


@pytest.mark.system
def test_kernels_are_clean_under_address_sanitizer(gpu_parameters):
    libraries = (
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    sanitizer = {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0",
        "STANDIN_FLAGS": "-fsanitize=address -g --param=asan-stack=0",
    }
    assert "heap-buffer-overflow" in launch(cwd=ROOT, program=("-c", OVERRUN), **sanitizer).stderr
    result = launch("run", gpu_parameters, cwd=ROOT, ranks=2, program=ON_STAND_IN, **sanitizer)
    assert result.returncode == 0, result.stderr
