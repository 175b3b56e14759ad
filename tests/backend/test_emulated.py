"""What only the emulator can show. tests/system/test_emulator.py runs these under it."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pmsim
from pmsim.gradient.pure_fields import PureGrid

from ..support.helpers import config

emulator = sys.modules.get("tests.support.emulator")
__test__ = emulator is not None


@pytest.mark.parametrize("preset", ["nbody", "pm"])
def test_a_late_step_seldom_waits_for_the_device(cupy, preset):
    simulation = pmsim.Simulation(config(12, 24, preset=preset, compute__device="gpu"))
    for _ in range(6):
        simulation.take_step()
    with emulator.recording() as events:
        simulation.take_step()
    assert 0 < sum(event.kind == "synchronisation" for event in events) <= 5


def test_the_pools_stop_growing_after_the_first_late_step(cupy):
    """If a lasting array cut the idle mesh's block, the next mesh would need a new one."""
    simulation = pmsim.Simulation(config(16, 32, preset="nbody", compute__device="gpu"))
    for _ in range(2):
        simulation.take_step()
    with emulator.recording() as events:
        for _ in range(3):
            simulation.take_step()
    assert sum(event.bytes for event in events if event.kind == "allocation") < 16**3


@pytest.mark.mpi
def test_a_call_from_another_thread_goes_to_the_ranks_own_gpu(cupy, comm):
    """As XLA makes it under jit."""
    pure = PureGrid(config(8, compute__device="gpu"), 8, "cic", None)
    inputs = {"displacements": np.zeros((8, 8, 8, 3))}
    with emulator.recording() as events, ThreadPoolExecutor(1) as pool:
        pool.submit(pure.values, inputs).result()
    assert {event.device for event in events if event.kind == "launch"} == {comm.rank % 2}
