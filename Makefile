PYTHON ?= python3
VENV ?= .venv
# Where torch comes from, if not from pip's own index: see docs/installing.md.
TORCH_INDEX ?=
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1
CHECK_PYTHON := import sys; (3, 11) <= sys.version_info[:2] <= (3, 14) or sys.exit( \
	"This needs Python 3.11 to 3.14, but %s is %s. " % (sys.executable, sys.version.split()[0]) \
	+ "Remove any $(VENV) and name another, as in: make PYTHON=python3.12")

.PHONY: demo test test-bounds test-generic lint benchmark setup

demo: setup
	$(BIN)/python scripts/train.py

test: setup
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 2

# The kernels' tests again, with every access to an array or through a pointer checked.
test-bounds: setup
	NUMBA_BOUNDSCHECK=1 $(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 2 tests/compiled \
		tests/test_reference.py tests/test_events.py tests/straying/test_kalman_filter.py tests/experiments/test_baselines.py

# All tests as on a processor without wide vectors or fused multiply-add, which rounds differently.
test-generic: setup
	NUMBA_CPU_NAME=generic ATEN_CPU_CAPABILITY=default MKL_CBWR=COMPATIBLE $(MAKE) test

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.peers
	$(BIN)/python scripts/benchmark.py

setup: $(VENV)/.installed

# torch comes first and by its exact version, so that no other package picks a build for it.
$(VENV)/.installed: setup.cfg constraints.txt
	@$(or $(wildcard $(BIN)/python),$(PYTHON)) -c '$(CHECK_PYTHON)'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) $$(grep '^torch==' constraints.txt)
	$(INSTALL) --editable '.[dev]'
	touch $@

$(VENV)/.peers: $(VENV)/.installed
	$(INSTALL) --editable '.[peers]'
	touch $@
