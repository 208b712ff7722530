# Each target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench refresh pages

demo: .venv/has-package
	$(BIN)/vmpdsl fit fpca vmpdsl/datasets/el_nino.csv --id year --time month --value temperature --out out/demo

test: .venv/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the manual in build/manual, and fails on any broken link or docstring.
docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/has-bench
	$(BIN)/python -m benchmarks

# Rewrites the expected messages in tests/compiler/faulty and the recorded results. Read the diff before committing it.
refresh: .venv/has-test
	PYTHONPATH=tests $(BIN)/python tests/compiler/test_faulty_specs.py
	PYTHONPATH=tests $(BIN)/python tests/test_recorded.py

# Runs the code in the manual and the tutorials, and rewrites their outputs and pictures.
pages: .venv/has-test
	PYTHONPATH=tests $(BIN)/python tests/manual/pages.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
