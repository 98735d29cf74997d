PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test lint docs clean

demo: $(READY)-demo
	$(BIN)/python examples/pooling.py

# The kernels are compiled once, before the test processes would each do so.
test: $(READY)-dev
	$(BIN)/python -c "import pyomo_sbb.plugin.run, pyomo_sbb.jit as jit; jit.prepare()"
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(READY)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)-demo
	$(BIN)/python docs/generate_options.py

clean:
	rm -rf .venv build dist .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(READY)-demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(READY)-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(READY)-demo
