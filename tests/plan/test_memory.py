import gc
import tracemalloc
from dataclasses import astuple
from itertools import pairwise

import pytest

import pmsim
from pmsim.domain import sorted_particles
from pmsim.gradient.setup import gradient_memory
from pmsim.job.outputs import Outputs
from pmsim.parallel import launch
from pmsim.parallel.communicator import Communicator
from pmsim.plan import memory
from pmsim.plan.plan import make_plan

from ..support import standin
from ..support.helpers import ROOT, config

# A few long steps would widen the default softening until no inner force is left.
INNER_KICKS = {"preset": "nbody", "force.late.softening": 0.1}


def predicted(settings):
    return Outputs(make_plan(settings, Communicator())).memory(ranks=1)


def traced_peak(settings):
    return traced(lambda: pmsim.power_spectrum(pmsim.Simulation(settings).run()))


def traced(work):
    work()  # compiling kernels takes memory too
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.system
def test_memory_does_not_grow_with_resampling():
    few, many = (
        traced_peak(config(64, time__redshifts=[18], force__early__resample=r)) for r in (2, 4)
    )
    assert many < 1.02 * few


def test_the_prediction_covers_the_arrays(device):
    if device == "gpu" and standin.real_gpu_present():
        pytest.skip("tracemalloc cannot see a real device")
    settings = config(48, 300, time__steps=2, compute__device=device, compute__threads=1)
    host, on_device, _ = astuple(predicted(settings))
    arrays = on_device - memory.CUDA_CONTEXT if device == "gpu" else host - memory.INTERPRETER
    untouched = 9 / 8 if device == "cpu" else 1  # the slack of the work arrays
    assert arrays > traced_peak(settings) / untouched


@pytest.mark.system
def test_the_steps_of_nbody_need_little_beside_the_state_and_one_mesh():
    """A mesh of 96³ with its ghosts and its slack is 45 bytes a particle, and the state is 24."""
    settings = config(
        48, 96, preset="nbody", time__steps=3, compute={"threads": 1, "precision": "single"}
    )
    nbody, pm = (
        traced(lambda name=name: pmsim.Simulation(settings.replace({"preset": name})).run())
        for name in ("nbody", "pm")
    )
    assert nbody < pm + 25 * 48**3, "a sorted copy beside the mesh would add 28, and a sort 8"


def test_the_papers_step_fits_a_24_gb_card():
    settings = config(512, compute__device="gpu", compute__precision="single").completed()
    assert 88 * 512**3 < predicted(settings.replace({"time.redshifts": [18]})).device < 24e9


@pytest.mark.any_ranks
def test_a_box_too_large_is_refused():
    with pytest.raises(pmsim.InputError, match="GiB of memory"):
        pmsim.Simulation(config(16384))


def test_mpi4py_ffts_arrays_are_predicted_and_freed(fftw):
    settings = config(48, 300, time__steps=2, compute__fft="mpi4py-fft", compute__threads=1)
    arrays = predicted(settings).host
    gc.disable()  # it runs too seldom to be relied on
    try:
        peak = traced_peak(settings)
    finally:
        gc.enable()
    assert arrays - memory.INTERPRETER == pytest.approx(peak, rel=0.15)


@pytest.mark.parametrize(
    ("own", "name"),
    [
        ("0::/job", "job/memory.max"),
        ("3:cpu:/\n2:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_either_version_of_cgroups_limits_the_memory(tmp_path, monkeypatch, own, name):
    (tmp_path / "own").write_text(own)
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text("104857600\n")
    monkeypatch.setattr(launch, "CGROUPS", tmp_path)
    monkeypatch.setattr(launch, "OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(pmsim.InputError, match=r"0\.10 GiB are available"):
        pmsim.Simulation(config())


@pytest.mark.parametrize(
    "changes",
    [
        INNER_KICKS | {"force.early.steps": 0},
        {"preset": "pm"},
        {"force.late": {"method": "p3m", "substeps": 2}, "force.early.steps": 0},
        {"output": {"halos": True, "grid": 100}, "halos.member_ids": True},
        {"lightcone": {"z_max": 0.02, "nside": 128}, "cosmology.f_nl": 1},
    ],
    ids=["shells", "pm", "p3m", "halos and grid", "lightcone and f_nl"],
)
@pytest.mark.system
def test_the_prediction_covers_forces_and_products(tmp_path, changes):
    settings = config(
        48, 100, time__steps=3, compute__threads=1, output__directory=tmp_path
    ).replace(changes)
    arrays = predicted(settings).host - memory.INTERPRETER
    peak = traced(lambda: pmsim.run(settings, overwrite=True))
    assert peak / (9 / 8) < arrays < 2 * peak


@pytest.mark.parametrize(
    "method", [{"preset": "nbody"}, INNER_KICKS, {"force.late.method": "p3m"}], ids=str
)
@pytest.mark.system
def test_the_pairs_are_not_counted_beside_the_mesh_whose_memory_they_take(method, monkeypatch):
    """The prediction is for the worst case, in which the lists of close pairs have no room left."""
    monkeypatch.setattr(sorted_particles, "_room_for_lists", lambda *_: 0)
    changes = method | {"force.early.steps": 0, "output.power": False}
    settings = config(64, 128, time__steps=3, compute__threads=1).replace(changes)
    arrays = predicted(settings).host - memory.INTERPRETER
    peak = traced(lambda: pmsim.Simulation(settings).run())
    assert peak / (9 / 8) < arrays < 1.15 * peak


@pytest.mark.system
def test_the_prediction_covers_a_gradient():
    settings = config(48, 300, time__steps=4, compute__threads=1)

    def work():
        state, pullback = pmsim.vjp(settings)
        pullback(displacements=state.local_displacements())

    arrays = gradient_memory(pmsim.Simulation(settings).plan, 1).host - memory.INTERPRETER
    assert traced(work) / (9 / 8) < arrays


@pytest.mark.system
def test_a_gradients_memory_grows_as_the_root_of_the_steps():
    def fields(steps):
        forces = {"early": {"steps": 0}, "late": {"mesh": 48, "assignment": "tsc"}}
        settings = config(48, 800, time__steps=steps, force=forces, compute__threads=1)

        def work():
            state, pullback = pmsim.vjp(settings)
            pullback(state.local_displacements())

        peak = traced(work)
        arrays = gradient_memory(pmsim.Simulation(settings).plan, 1).host - memory.INTERPRETER
        assert peak < arrays
        return peak / (24 * 48**3)

    few, dozen, many = map(fields, (6, 12, 48))
    assert dozen - few == pytest.approx(6, abs=1)
    assert many - dozen < 10, "four states and one Π, where a whole tape would add 36"


def test_a_ranks_memory_falls_with_the_ranks_also_with_halos_and_a_fine_sky():
    more = {"preset": "paper", "output.halos": True, "lightcone": {"z_max": 1, "nside": 4096}}
    outputs = Outputs(
        make_plan(pmsim.load_config(ROOT / "run/box-4096.toml", more), Communicator())
    )
    needs = [outputs.memory(ranks).host / 2**30 for ranks in (256, 512, 1024, 2048)]
    assert needs[2] < 12 and all(after < 0.7 * before for before, after in pairwise(needs))


@pytest.mark.mpi
def test_no_rank_holds_a_whole_map(folder, comm):
    cone = {"z_max": 0.02, "nside": 256, "shells": 1}
    settings = config(8, time__steps=2, lightcone=cone, output__directory=folder)
    whole = traced(
        lambda: pmsim.run(
            settings.replace({"output.directory": folder / f"{comm.rank}"}),
            overwrite=True,
            comm=launch.world().Split(comm.rank),
        )
    )
    assert traced(lambda: pmsim.run(settings, overwrite=True)) < 1.6 * whole / comm.size


@pytest.mark.parametrize(
    ("side", "files", "warned"), [(1290, 1, False), (1292, 1, True), (1292, 2, False)]
)
def test_files_too_long_for_gadget4_draw_a_warning(side, files, warned):
    outputs = Outputs(make_plan(config(side, 1000, output__files=files), Communicator()))
    assert ["at least 2" in text for text in outputs.diagnostics.warnings] == [True] * warned
