PYTHON ?= python3
BIN := .venv/bin
OLDEST := build/oldest
TESTS ?= -n auto --dist worksteal

.PHONY: demo test test-long test-oldest lint bench clean

demo: .venv/.installed
	$(BIN)/incrsyn synthesize specs/paper.yaml -o build/demo/
	$(BIN)/incrsyn simulate build/demo/paper.controller.json --compare -o build/demo

test: .venv/.developing
	$(BIN)/pytest -q -m "not long" $(TESTS)

test-long: .venv/.developing
	$(BIN)/pytest -q -m long $(TESTS)

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -q $(TESTS)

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
	$(BIN)/python -m compileall -q incrsyn
	touch $@ .venv/.installed

$(OLDEST)/.installed: pyproject.toml .ci/lower_bounds.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python .ci/lower_bounds.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install -q -c $(OLDEST)/constraints.txt -e ".[dev]"
	touch $@
