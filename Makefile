PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
STUDIES := paper_figures constant_barriers barrier_risks accuracy gain_map sharp_simulation buy_back best_rule \
	random_contracts planted_faults stated_errors tail_coverage fit_coverage simulated_books

.PHONY: run test test-lowest lint benchmark studies

run: .venv/installed
	$(BIN)/bmsim compare paper

test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

# The tests on the oldest version of each dependency that pyproject.toml allows. TESTS names some files.
test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -m pytest -q $(or $(TESTS),-n 2 --dist loadfile)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed-dev
	$(BIN)/python -m studies.benchmark

studies: .venv/installed-dev
	for study in $(STUDIES); do $(BIN)/python -m studies.$$study || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed

# pip cannot choose lowest versions, and uv can. With wheels only, no version is tried that is older than this Python.
$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST)/bin/python --resolution lowest-direct --only-binary :all: \
		--no-binary bmsim --no-binary liac-arff \
		--requirements pyproject.toml --all-extras --editable .
	touch $@
