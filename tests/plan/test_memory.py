import gc
import tracemalloc
from dataclasses import astuple

import pytest

import pmsim
from pmsim.plan import memory

from ..support import standin
from ..support.helpers import config


def traced_peak(settings):
    def work():
        pmsim.power_spectrum(pmsim.Simulation(settings).run())

    work()  # compiling kernels takes memory too
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_memory_does_not_grow_with_resampling():
    few, many = (
        traced_peak(config(32, time__redshifts=[18], force__early__resample=r)) for r in (2, 4)
    )
    assert many < 1.02 * few


def test_the_prediction_covers_the_arrays(device):
    if device == "gpu" and standin.real_gpu_present():
        pytest.skip("tracemalloc cannot see a real device")
    settings = config(48, 300, time__steps=2, compute__device=device, compute__threads=1)
    host, on_device = astuple(memory.predict_memory(settings.completed(), ["early", "late"], 1))
    arrays = on_device - memory.CUDA_CONTEXT if device == "gpu" else host - memory.INTERPRETER
    untouched = 9 / 8 if device == "cpu" else 1  # the slack of the work arrays
    assert arrays > 0.85 * traced_peak(settings) / untouched


def test_the_papers_step_fits_a_24_gb_card():
    settings = config(512, compute__device="gpu", compute__precision="single").completed()
    assert 88 * 512**3 < memory.predict_memory(settings, ["early"], 1).device < 24e9


@pytest.mark.any_ranks
def test_a_box_too_large_is_refused():
    with pytest.raises(pmsim.InputError, match="GiB of memory"):
        pmsim.Simulation(config(16384))


def test_mpi4py_ffts_arrays_are_predicted_and_freed(fftw):
    settings = config(48, 300, time__steps=2, compute__fft="mpi4py-fft", compute__threads=1)
    arrays = memory.predict_memory(settings.completed(), ["early", "late"], 1).host
    gc.disable()  # it runs too seldom to be relied on
    try:
        peak = traced_peak(settings)
    finally:
        gc.enable()
    assert arrays - memory.INTERPRETER == pytest.approx(peak, rel=0.15)
