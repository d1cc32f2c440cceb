# These need only Python 3.11 or later and make. Each sets up its own environment in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Versions to insist on, such as PINS=jax==0.10.2.
PINS ?=

# Neighbouring tests share compiled code, so each worker keeps to a stretch of them.
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-long lint docs bench studies

demo: $(VENV)/.has-core
	$(BIN)/raidjax run cubic --out results/demo-$$(date +%Y%m%d-%H%M%S)

test: $(VENV)/.has-test
	$(BIN)/pytest $(PARALLEL)

test-slow: $(VENV)/.has-test
	$(BIN)/pytest $(PARALLEL) -m 'slow and not long'

test-long: $(VENV)/.has-test
	$(BIN)/pytest $(PARALLEL) -m 'slow and long'

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict
	$(BIN)/pytest $(PARALLEL) -m '' --doctest-modules tests/test_docs.py raidjax

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

studies: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks studies

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "raidjax needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.$(if $(filter-out core,$*),[$*])' $(PINS)
	@touch $@
