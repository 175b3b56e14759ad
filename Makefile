# Every target first creates .venv from PyPI wheels if it is missing.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export MPIRUN ?= $(BIN)/mpirun
# Every rank of every test would otherwise compile the Python of its libraries anew.
unexport PYTHONDONTWRITEBYTECODE
# Only there are MKL's FFTs worth their download.
ON_INTEL := $(shell grep -qs GenuineIntel /proc/cpuinfo && echo ,mkl)
PYTEST := $(BIN)/python -m pytest -q
# The tests' oracles need not be fast, and optimising Pylians and halotools would take ten minutes.
UNOPTIMISED = "sh -c 'exec $(1) \"\$$@\" -O0 -g0' $(1)"
QUICK_INSTALL := CC=$(call UNOPTIMISED,cc) CXX=$(call UNOPTIMISED,c++) \
    $(BIN)/python -m pip install -q --no-compile -e

.PHONY: demo test test-mpi test-launch test-thorough test-system test-gpu lint docs benchmark

demo: .venv/installed
	$(MPIRUN) -n 2 $(BIN)/pmsim run run/demo.toml --overwrite

test: .venv/installed-test
	$(PYTEST) -n 2 --dist worksteal
	$(MAKE) --no-print-directory test-mpi

# All on 3 ranks. Those of the parallel layer take 5, of which they also use 1, 2 and 3.
test-mpi: .venv/installed-test
	$(MPIRUN) -n 3 $(PYTEST) --only-mpi -p no:cacheprovider --ignore tests/parallel
	$(MPIRUN) -n 5 $(PYTEST) --only-mpi -p no:cacheprovider tests/parallel

# The tests of `make test` that start their own ranks, to repeat them with another $MPIRUN.
test-launch: .venv/installed-test
	$(PYTEST) tests/cli/test_launch.py

# The property-based test of restarts, with 300 seeded examples instead of 24.
test-thorough: .venv/installed-test
	THOROUGH=1 $(PYTEST) tests/job/test_combinations.py

# Faults, several hosts, SLURM, wheels, Pylians and every CUDA variant. .ci/run lists the system packages needed.
test-system: .venv/installed-test
	$(QUICK_INSTALL) ".[test-system]"
	$(PYTEST) -m system -n 2 --dist loadfile

# The GPU's tests on a real device, alone and on 2 and 4 ranks. Without a device, this fails.
test-gpu: .venv/installed-test
	$(QUICK_INSTALL) ".[test-gpu]"
	$(PYTEST) --only-gpu -n 4
	$(MPIRUN) -n 2 $(PYTEST) --only-gpu --only-mpi -p no:cacheprovider tests/backend
	$(MPIRUN) -n 4 $(PYTEST) --only-gpu --only-mpi -p no:cacheprovider

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any broken link or heading is an error.
docs: .venv/installed
	$(BIN)/python -m pip install -q -e ".[docs]"
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

# PySCo needs an older runtime of Intel's than MKL does, so the peers have a venv of their own.
benchmark: .venv/installed
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install -q -e ".[peers]"
	$(BIN)/python benchmarks/benchmark.py

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e ".[mpich$(ON_INTEL)]"
	$(BIN)/python -m compileall -q pmsim
	touch $@

.venv/installed-test: .venv/installed
	$(QUICK_INSTALL) ".[test,lint]"
	$(BIN)/python -m pip install -q -e ".[fftw]" \
	    || echo "mpi4py-fft needs FFTW's headers and did not install: its tests will be skipped"
	touch $@
