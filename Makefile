PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint compose clean

demo: .venv/base
	$(BIN)/edgecdn demo

test: .venv/test
	$(BIN)/python -m edgecdn.precompile
	$(BIN)/pytest

lint: .venv/dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs a Docker engine.
compose: .venv/test
	$(BIN)/pytest tests/system/test_compose.py

clean:
	rm -rf .venv

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("edgecdn needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable .
	@touch $@

.venv/test .venv/dev .venv/bench: .venv/%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[$*]'
	@touch $@
