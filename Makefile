PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.14
TESTS ?= -n auto --maxprocesses 4 --dist worksteal
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test test-versions lint validate validate-cluster bench vectors clean

install: $(INSTALLED)

# The mpich wheel is only for a machine with no MPI of its own: a cluster needs its site's.
$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mlqmc needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	command -v mpiexec >/dev/null || $(BIN)/python -m pip install --quiet -e '.[mpich]'
	$(BIN)/python -m compileall -q mlqmc_cli models
	touch $@

demo: $(INSTALLED)
	$(BIN)/mlqmc run studies/darcy.toml

test: $(INSTALLED)
	$(BIN)/python -m pytest -q $(TESTS) -m "not slow"

# The oldest versions that pyproject.toml allows, then the newest ones on the newest Python.
test-versions:
	mkdir -p build
	$(PYTHON) validation/versions.py > build/oldest.txt
	$(call test_in,build/oldest,$(OLDEST_PYTHON),--constraint build/oldest.txt)
	$(call test_in,build/newest,$(NEWEST_PYTHON),)

define test_in
$(2) -m venv --clear $(1)
$(1)/bin/python -m pip install --quiet $(3) -e '.[test,mpich,umbridge]'
PATH="$(CURDIR)/$(1)/bin:$$PATH" NUMBA_CACHE_DIR="$(CURDIR)/$(1)/kernels" $(1)/bin/python -m pytest -q $(TESTS)
endef

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# SEEDS=100 gives every row of the studies that many seeds.
validate: $(INSTALLED)
	$(BIN)/python -m validation $(if $(SEEDS),--seeds $(SEEDS))
	$(BIN)/python -m validation.design
	$(BIN)/python -m validation.calibration $(if $(SEEDS),--seeds $(SEEDS))
	$(BIN)/python -m pytest -q $(TESTS) -m slow
	CONTRACT=full $(BIN)/python -m pytest -q $(TESTS) tests/methods/test_contract.py
	HISTORIES=100 $(BIN)/python -m pytest -q tests/store/test_histories.py
	$(BIN)/python -m validation.kills 40

# This takes root, Slurm and two MPIs; docs/clusters.md lists the packages.
validate-cluster: $(INSTALLED)
	$(BIN)/python -m validation.cluster

bench: $(INSTALLED)
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks

# Constructs the shipped generating vectors again.
vectors: $(INSTALLED)
	$(BIN)/python -m mlqmc_cli.points.build_vectors

clean:
	rm -rf .venv build dist .mypy_cache .pytest_cache .ruff_cache .hypothesis
