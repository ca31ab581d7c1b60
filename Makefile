PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper

demo: .venv/installed
	$(BIN)/python examples/forecast.py $(ARGS)

test: .venv/installed
	$(BIN)/pytest $(ARGS)

paper: .venv/installed
	$(BIN)/python benchmarks/paper $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt -e ".[examples,dev]"
	touch $@
