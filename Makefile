PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal
TESTS ?= tests

.PHONY: demo check test test-lowest lint docs benchmarks paper-quick paper

demo: $(VENV)/.has-test
	$(BIN)/pfp demo

check: lint
	$(PYTEST) -m "not slow" $(TESTS)

test: $(VENV)/.has-test
	$(PYTEST) $(TESTS)

# The tests in an environment of their own, where each `name>=version` of pyproject.toml is
# `name==version`. Use Python 3.11: the oldest releases have no wheels for a newer one.
LOWEST ?= $(VENV)-lowest
test-lowest:
	mkdir -p $(LOWEST)
	grep -oE '"[A-Za-z][A-Za-z0-9-]*>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' \
		> $(LOWEST)/lowest.txt
	$(MAKE) test VENV=$(LOWEST) PIP_OPTIONS="$(PIP_OPTIONS) --constraint $(LOWEST)/lowest.txt"

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

benchmarks: $(VENV)/.has-benchmarks
	for script in experiments/benchmarks/bench_*.py; do $(BIN)/python $$script || exit 1; done

EXPERIMENTS := $(filter-out %/common.py,$(wildcard experiments/paper/*.py))
SEED ?= 0

paper-quick: SIZE := quick
paper: SIZE := paper
paper-quick paper: $(VENV)/.has-test
	for script in $(EXPERIMENTS); do $(BIN)/python $$script --size $(SIZE) --seed $(SEED) || exit 1; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"pfp-jax needs Python 3.11 or newer: run, for example, make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.has-test)
