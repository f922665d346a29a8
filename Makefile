PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml meson.build $(shell find src -type f -not -name '*.pyc')

.PHONY: demo test lint bench clean

demo: $(VENV)/installed-files
	$(BIN)/tweedie demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint src/tweedie_core/*.pyx src/tweedie_core/*.pxd
	$(BIN)/mypy

bench: $(VENV)/installed-bench
	$(BIN)/python bench/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The package with one extra, installed again whenever a source changes.
$(VENV)/installed-%: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet ".[$*]"
	@touch $@

clean:
	rm -rf $(VENV) build dist
