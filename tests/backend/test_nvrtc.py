"""Every variant of every CUDA kernel compiles cleanly. NVRTC needs no GPU."""

import re
from itertools import product

import numpy as np
import pytest
from cuda.bindings import nvrtc

from pmsim.backend.gpu.friends import STRUCTURE
from pmsim.backend.gpu.kernels import compiler_options, fixed_types, source
from pmsim.force.pairs import TERMS
from pmsim.mesh.windows import ORDERS, nufft_width, nufft_window, spline_window

from ..support.helpers import ROOT

F4, F8 = np.dtype("f4"), np.dtype("f8")
TYPES = [(F4, F4), (F4, F8), (F8, F8)]  # the mesh's and the particles'


def compiler_log(code, options, architecture):
    _, program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernel.cu", 0, [], [])
    flags = [*options, f"-arch={architecture}", "-ftz=true", "--ptxas-options=-v", "--no-cache"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [flag.encode() for flag in flags])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    return log.decode()


def check(name, architecture, **variant):
    log = compiler_log(source(name), compiler_options(**variant), architecture)
    assert "warning" not in log.lower(), log
    usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log)
    assert len(usage) >= source(name).count("__global__") and set(usage) == {("0", "0", "0")}, log
    assert max(map(int, re.findall(r"Used (\d+) registers", log))) <= 255


@pytest.mark.parametrize(
    ("real", "architecture"), list(product((F4, F8), ("sm_80", "sm_90"))), ids=str
)
def test_the_default_kernels(real, architecture):
    check("fields", architecture, real=real, item="Complex")
    check(
        "particles",
        architecture,
        real=real,
        source=real,
        width=2,
        degree=1,
        reach=2,
        axis=0,
        lanes=2,
    )
    check("cells", architecture, source=real, **fixed_types(real.itemsize))
    for terms in (TERMS, 3):  # of the whole pair force, and of the inner force
        check("pairs", architecture, real=real, terms=terms, **fixed_types(real.itemsize))
    check("clusters", architecture, real=real, **fixed_types(real.itemsize))
    check("crossings", architecture, real=real)
    check("friends", architecture, **fixed_types(8))
    check("structure", architecture, **STRUCTURE)
    check("indexed", architecture, key=np.dtype("i4"), item=real)
    check("sweep", architecture, real=real)


@pytest.mark.system
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize(("real", "offsets"), TYPES, ids=str)
def test_every_variant(real, offsets, architecture):
    variants = list(product(map(spline_window, ORDERS), (0, 1, 2)))
    variants += [(nufft_window(w), 0) for w in range(nufft_width(0.1), nufft_width(1e-13) + 1)]
    for window, reach in variants:
        shape = {
            "width": window.width,
            "degree": window.degree,
            "reach": reach,
            "lanes": 1 << (window.width - 1).bit_length(),
            "axis": (window.width + reach) % 3,
        }
        check("particles", architecture, real=real, source=offsets, **shape)


def test_the_benchmarks_twin_of_the_pair_kernel():
    """Nothing else compiles it without a GPU."""
    counting = re.search(r'(?s)COUNTING = """(.*?)"""', (ROOT / "benchmarks/gpu.py").read_text())[1]
    options = compiler_options(terms=3, real=F4, **fixed_types(4))
    assert "count_lanes" in compiler_log(source("pairs") + counting, options, "sm_90")
