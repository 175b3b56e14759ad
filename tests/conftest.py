"""Tests run twice: alone, and under `mpirun ... pytest --only-mpi`.

Those marked `mpi` run only the second time, and those marked `any_ranks` both times. Unless
EVERY_CASE is set, the second time leaves out `thorough` tests, and takes only the first `any_ranks`
test of each file.
"""

import io
import os
import platform
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from pmsim.backend.cpu import mkl
from pmsim.backend.cpu.memory import Recycler
from pmsim.parallel.communicator import Communicator
from pmsim.parallel.launch import world

from .support import standin

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--only-gpu", action="store_true", help="the GPU's tests, and on no stand-in")


def uses_gpu(item):
    """A test asks for the `cupy` fixture either by name or through a parameter."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    by_parameter = "gpu" in (parameters.get("device"), parameters.get("transforms"))
    return by_parameter or "cupy" in item.fixturenames


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """One rank reports for all."""
    if config.getoption("--only-gpu") and not standin.real_gpu_present():
        raise pytest.UsageError("CuPy finds no GPU, so these tests would only try the stand-in.")
    if config.getoption("--only-mpi") and world() and world().rank:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = io.StringIO()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    on_ranks, is_quick = config.getoption("--only-mpi"), not os.environ.get("EVERY_CASE")
    only_gpu = config.getoption("--only-gpu")
    is_quick &= not only_gpu
    if on_ranks:
        cases = [item for item in items if item.get_closest_marker("any_ranks")]
        firsts = {item.path: item for item in reversed(cases)}.values()
        for item in firsts if is_quick else cases:
            item.add_marker(pytest.mark.mpi)
    unwanted = [
        item
        for item in items
        if bool(item.get_closest_marker("mpi")) != on_ranks
        or (on_ranks and is_quick and item.get_closest_marker("thorough"))
        or (only_gpu and not uses_gpu(item))
    ]
    config.hook.pytest_deselected(items=unwanted)
    items[:] = [item for item in items if item not in unwanted]


def pytest_runtest_logreport(report):
    """A failure on one rank would leave the others waiting."""
    if report.failed and world() and world().size > 1:
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        world().Abort(1)


@pytest.fixture(autouse=True)
def poisoned_memory(monkeypatch):
    """New work arrays hold NaNs, so that any use of what was never written shows."""
    borrow = Recycler.borrow

    def poisoned(recycler, size):
        memory = borrow(recycler, size)
        memory.fill(255)
        return memory

    monkeypatch.setattr(Recycler, "borrow", poisoned)


@pytest.fixture(autouse=True)
def default_library(monkeypatch):
    """With WITHOUT_MKL set, tests that name no library take pmsim's own FFTs on any CPU."""
    if os.environ.get("WITHOUT_MKL"):
        monkeypatch.setattr("pmsim.backend.cpu.transforms._is_intel", lambda: False)


@pytest.fixture
def comm():
    return Communicator(world())


@pytest.fixture
def warned(caplog, comm):
    """A function that gives the warnings since its last call, as one text on every rank."""

    def since():
        text = "\n".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")
        caplog.clear()
        return comm.broadcast(text)

    return since


@pytest.fixture
def folder(comm, tmp_path):
    """A temporary directory that all ranks share."""
    yield comm.allgather(tmp_path)[0]
    comm.barrier()


@pytest.fixture(scope="session")
def discodj():
    return dict(np.load(Path(__file__).parent / "data" / "discodj_16.npz"))


@pytest.fixture
def cupy(monkeypatch, tmp_path_factory):
    """The real CuPy if there is a GPU, and otherwise the strict stand-in."""
    if standin.real_gpu_present():
        return sys.modules["cupy"]
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cupy"))
    for name, module in standin.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    return sys.modules["cupy"]


@pytest.fixture(params=["cpu", "gpu"])
def device(request):
    if request.param == "gpu":
        request.getfixturevalue("cupy")
    return request.param


@pytest.fixture(params=["ducc0", "mkl", "gpu"])
def transforms(request):
    """Keys of [compute] for each library of FFTs."""
    if request.param == "gpu":
        request.getfixturevalue("cupy")
        return {"device": "gpu"}
    if request.param == "mkl" and not mkl.library_path():
        assert platform.machine() != "x86_64" or not os.environ.get("CI")
        pytest.skip("MKL is not installed")
    return {"fft_library": request.param}


@pytest.fixture
def fftw():
    """mpi4py-fft needs FFTW's headers to install, so only CI insists on it."""
    if not os.environ.get("CI"):
        pytest.importorskip("mpi4py_fft")
