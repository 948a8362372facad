PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint validate bench vectors clean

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
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

validate: $(INSTALLED)
	$(BIN)/python -m validation

bench: $(INSTALLED)
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks

# Constructs the shipped generating vectors again.
vectors: $(INSTALLED)
	$(BIN)/python -m mlqmc_cli.points.build_vectors

clean:
	rm -rf .venv build dist .mypy_cache .pytest_cache .ruff_cache .hypothesis
