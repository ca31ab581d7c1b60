PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick lint docs paper

demo: .venv/installed
	$(BIN)/python examples/forecast.py $(ARGS)

test: .venv/installed
	$(BIN)/python -m tests.helpers.kernels
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

quick: .venv/installed
	$(BIN)/pytest -n auto --maxprocesses 4 --quick $(ARGS)

paper: .venv/installed
	$(BIN)/python -m benchmarks.paper $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/mkdocs build --strict

.venv/installed: pyproject.toml requirements-dev.txt requirements-docs.txt requirements-recipes.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt -r requirements-docs.txt -e ".[examples,files,plot,dev]"
	$(BIN)/pip install --quiet --no-deps -r requirements-recipes.txt
	touch $@
