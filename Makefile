PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

NEWEST := .venv-newest

.PHONY: demo test test-newest lint

demo: $(VENV)/installed
	$(BIN)/python -m examples.demo

test: $(VENV)/installed
	$(BIN)/python -m pytest -n 2 --dist worksteal

# Python 3.11 stops at JAX 0.10. These tests touch JAX's internals and transformations.
test-newest: $(NEWEST)/installed
	$(NEWEST)/bin/python -m pytest -n 2 --dist worksteal \
		tests/test_platform.py tests/results/test_evaluation.py tests/batch/test_export.py \
		tests/traced/test_transformations.py tests/trains/test_transformations.py \
		tests/elliptic/test_fixed.py tests/sampling/test_workers.py

$(NEWEST)/installed: pyproject.toml
	micromamba create --quiet --yes --prefix ./$(NEWEST) --channel conda-forge python=3.13 pip
	$(NEWEST)/bin/pip install --quiet --editable ".[dev]"
	touch $@

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
