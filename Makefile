PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint benchmark studies

run: .venv/installed
	$(BIN)/bmsim compare paper

test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed-dev
	$(BIN)/python -m studies.benchmark

studies: .venv/installed-dev
	for study in paper_figures constant_barriers accuracy gain_map; do $(BIN)/python -m studies.$$study || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed
