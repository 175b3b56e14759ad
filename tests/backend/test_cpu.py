import errno

import numpy as np
import pytest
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
    ("intel", "installed", "expected"), [(1, 1, "mkl"), (0, 1, "ducc0"), (1, 0, "ducc0")]
)
def test_the_library_follows_a_fixed_rule(monkeypatch, intel, installed, expected):
    monkeypatch.setattr(transforms, "_is_intel", lambda: intel)
    monkeypatch.setattr(mkl, "library_path", lambda: installed)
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
