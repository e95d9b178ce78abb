PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench clean

demo: .venv/.installed
	$(BIN)/incrsyn synthesize specs/paper.yaml -o build/demo/
	$(BIN)/incrsyn simulate build/demo/paper.controller.json --compare -o build/demo

test: .venv/.developing
	$(BIN)/pytest -q -n auto

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.installed
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv build

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install -q -e .
	touch $@

.venv/.developing: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ .venv/.installed
