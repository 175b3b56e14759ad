import errno
import mmap
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.caching import IndexDataCacheFile

import pmsim
from pmsim.backend.cpu import CpuBackend, jit, mkl, transforms

from ..support.helpers import config, displacements, error


def test_work_arrays_share_no_memory_until_the_last_view_is_gone():
    backend = CpuBackend("single")
    first = backend.borrow((100, 100), np.float32)
    address, view = first.ctypes.data, first[::2].T.view(np.int32)
    del first
    second = backend.borrow((100, 100), np.float32)
    assert not np.may_share_memory(view, second)
    del view
    assert backend.borrow((90, 50), np.complex64).ctypes.data == address


def test_short_lived_arrays_share_an_idle_mesh_and_give_it_back():
    backend = CpuBackend("single")
    start = backend.borrow((4000,), np.uint8).ctypes.data
    with backend.sharing():
        parts = [backend.borrow((1000,), np.uint8) for _ in range(4)]
        assert [part.ctypes.data - start for part in parts[:3]] == [0, 1088, 2176]
        assert not start <= parts[3].ctypes.data < start + 4000
        del parts[1]
        assert backend.borrow((900,), np.uint8).ctypes.data == start + 1088
    assert backend.borrow((4000,), np.uint8).ctypes.data != start
    del parts
    both = [backend.borrow((4000,), np.uint8) for _ in range(2)]
    assert start in [mesh.ctypes.data for mesh in both]


def test_an_idle_mesh_that_is_too_small_to_share_makes_way():
    backend = CpuBackend("single")
    backend.borrow((4000,), np.uint8)
    with backend.sharing(least_bytes=6000):
        start = backend.borrow((5900,), np.uint8).ctypes.data
    assert backend.borrow((4000,), np.uint8).ctypes.data == start


@pytest.mark.system
def test_work_arrays_may_exceed_what_32_bits_count():
    """Pages that are never touched cost nothing."""
    backend = CpuBackend("single")
    assert backend.borrow((np.int32(2**30),), np.float32).nbytes == 2**32
    positions, slots = np.zeros((3, 5), np.uint32), np.arange(2, dtype=np.int32)
    with backend.sharing():
        held = backend.borrow((2**31,), np.uint8)
        order, starts = backend.sort_by_cell(positions, slots, 1, 1)
    assert order.tolist() == [0, 1, 2, 3, 4] and starts.tolist() == [0, 5, 5]
    assert not np.may_share_memory(held, starts)


@pytest.mark.any_ranks
@pytest.mark.parametrize(("precision", "limit"), [("double", 1e-6), ("single", 1e-4)])
def test_every_library_gives_discodjs_step_and_lpt(discodj, transforms, precision, limit):
    settings = config(16, 25, time__redshifts=[18], compute=transforms | {"precision": precision})
    simulation = pmsim.Simulation(settings, density=discodj["delta_lin"])
    assert error(displacements(simulation.run()), discodj["step_psi"]) < limit
    assert (
        error(displacements(simulation.lpt(3, 0)), sum(discodj[f"psi_{n}"] for n in "123")) < limit
    )


@pytest.mark.parametrize(
    ("intel", "installed", "expected"), [(1, 1, "mkl"), (0, 1, "pmsim"), (1, 0, "pmsim")]
)
def test_the_library_follows_a_fixed_rule(monkeypatch, intel, installed, expected):
    monkeypatch.setattr(transforms, "_is_intel", lambda: intel)
    monkeypatch.setattr(mkl, "library_path", lambda: Path("libmkl_rt.so") if installed else None)
    monkeypatch.setattr(mkl, "other_library", lambda: None)
    monkeypatch.setattr(mkl, "load", lambda: None)
    assert transforms.transforms_from("auto").name == expected
    if not installed:
        with pytest.raises(pmsim.InputError, match="`mkl` extra"):
            transforms.transforms_from("mkl")


@pytest.mark.parametrize("moment", ["load", "save"])
def test_a_failing_cache_only_costs_time(monkeypatch, moment):
    def fail(*_):
        raise OSError(errno.ESTALE, "Stale file handle")

    def double(x):
        return 2 * x

    monkeypatch.setattr(IndexDataCacheFile, "load", lambda *_: None)
    monkeypatch.setattr(IndexDataCacheFile, moment, fail)
    assert jit.kernel(double)(21) == 42


def test_numbas_private_names_are_still_there():
    """Without them every run is right, but starts a second later, and threads contend."""

    def triple(x):
        return 3 * x

    for _ in range(2):
        compiled = jit.kernel(types.FunctionType(triple.__code__, {"__name__": __name__}))
        assert compiled(2) == 6
    assert isinstance(compiled._cache, jit._ForgivingCache) and compiled.stats.cache_hits
    assert hasattr(compiled._cache, "_load_overload") and compiled.targetoptions["_nrt"] is False


COUNT_COMPILATIONS = """
import pmsim
from numba.core import event

with event.install_recorder("numba:compile") as recorder:
    for preset in ("nbody", "pm"):
        config = pmsim.Config(preset=preset, box={"size": 32, "particles": 16})
        state = pmsim.Simulation(config).run()
        pmsim.multipoles(state)
        pmsim.find_halos(state)
    pmsim.power_spectrum(state, mesh=128)
print(len(recorder.buffer))
"""


@pytest.mark.system
def test_a_second_run_of_the_presets_compiles_nothing():
    """Numba silently misses the cache for a kernel that closes over a compiled function."""
    command = [sys.executable, "-c", COUNT_COMPILATIONS]
    _, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert int(second) == 0


def test_unlike_cpus_share_no_cached_kernel(monkeypatch):
    digests = set()
    for name in ("znver3", "skylake-avx512"):
        monkeypatch.setattr(jit.binding, "get_host_cpu_name", lambda name=name: name)
        digests.add(jit._build_digest.__wrapped__())
    assert len(digests) == 2


@pytest.mark.skipif(not mkl.library_path(), reason="MKL is not installed")
def test_a_second_mkl_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(transforms, "_is_intel", lambda: True)
    assert transforms.transforms_from("auto").name == "mkl" and not mkl.other_library()
    (tmp_path / "libmkl_rt.so.2").write_bytes(bytes(4096))
    with (tmp_path / "libmkl_rt.so.2").open("rb") as file, mmap.mmap(file.fileno(), 0, prot=1):
        assert transforms.transforms_from("auto").name == "pmsim"
        with pytest.raises(pmsim.InputError, match="another MKL"):
            transforms.transforms_from("mkl")


@given(st.integers(1, 17), st.integers(0, 3000), st.integers(1, 9))
def test_the_sort_is_stable_on_any_number_of_threads(threads, count, depth):
    positions = np.random.default_rng(count).integers(0, 2**32, (3, count), np.uint32)
    slots = np.array([2, -1, 0, 1], np.int32)
    x, y, z = positions.astype(np.int64) * [[4], [5], [depth]] >> 32
    keys = (slots[x] * 5 + y) * depth + z
    order, starts = CpuBackend("single", threads).sort_by_cell(positions, slots, 5, depth)
    assert np.array_equal(order, np.argsort(keys, kind="stable")[(keys < 0).sum() :])
    assert np.array_equal(starts, np.searchsorted(keys[order], np.arange(15 * depth + 1)))
