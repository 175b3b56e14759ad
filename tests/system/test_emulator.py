"""The GPU back end under the real CuPy and NVRTC, with the PTX run on the host."""

import re

import pytest

from ..support.helpers import ROOT, launch

pytestmark = pytest.mark.system
EMULATOR = "tests.support.emulator"


def emulated(*arguments, ranks=1, **environment):
    result = launch(
        *arguments, cwd=ROOT, ranks=ranks, program=("-m", EMULATOR), timeout=900, **environment
    )
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]
    return result.stdout


def test_the_emulator_against_numpy():
    emulated("-m", f"{EMULATOR}.selftest", EMU_DEVICES="2")


def test_doctor_runs_every_kernel_and_ends_with_timings():
    printed = emulated("-m", "pmsim", "doctor", ranks=2, EMU_DEVICES="2")
    for name in ("pair force", "nbody", "pm", "halos", "lightcone", "gradient"):
        assert re.search(rf"(?m)^{name}, GPU against CPU: .* ok$", printed)
    assert "ns a particle and step" in printed.splitlines()[-1]


@pytest.mark.parametrize(("ranks", "chosen"), [(1, "not mpi"), (2, "mpi")])
def test_the_gpu_tests_of_the_presets_and_forces(ranks, chosen):
    files = [
        "test_current_presets",
        "force/test_clusters",
        "force/test_subcycling",
        "force/test_springs",
        "parallel/test_sweep",
        "backend/test_emulated",
        "halos/test_structure",
        "backend/test_products_on_a_gpu",
    ]
    options = ["-q", "-p", "no:cacheprovider", "-p", f"{EMULATOR}.gpu_tests"]
    options += ["--only-mpi"] * (chosen == "mpi")
    paths = (f"tests/{name}.py" for name in files)
    printed = emulated("-m", "pytest", *options, *paths, ranks=ranks, EMU_DEVICES="2")
    assert " passed" in printed and "skipped" not in printed
