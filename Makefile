PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml meson.build $(shell find src -type f -not -name '*.pyc')
# For `make test`: arguments to pytest, and the extra that says what to install.
ARGS ?=
EXTRA ?= test

.PHONY: demo test test-oldest sanitize lint bench docs clean

demo: $(VENV)/installed-files,plots
	$(BIN)/tweedie demo

test: $(VENV)/installed-$(EXTRA)
	$(BIN)/python -m pytest $(ARGS)

# The suite on the oldest libraries that pyproject.toml allows. It needs Python 3.11 or 3.12.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint .ci/oldest.txt ".[test]"
	$(VENV)-oldest/bin/python -m pytest $(ARGS)

# The suite under AddressSanitizer and UndefinedBehaviorSanitizer, with GCC on Linux.
# Python frees little at exit, so leaks are not looked for.
sanitize:
	$(PYTHON) -m venv $(VENV)-sanitize
	$(VENV)-sanitize/bin/python -m pip install --quiet ".[test]" \
		-Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
		-Csetup-args=-Doptimization=1 -Csetup-args=-Ddebug=true
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1 \
		$(VENV)-sanitize/bin/python -m pytest --capture=sys $(ARGS)

# cython-lint looks for pycodestyle on the path.
lint: export PATH := $(abspath $(BIN)):$(PATH)
lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint src/tweedie_core/*.pyx src/tweedie_core/*.pxd examples/*.pyx
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/installed-bench
	$(BIN)/python bench/run.py $(ARGS)

# The generated page and the pictures.
docs: $(VENV)/installed-test
	$(BIN)/python docs/build.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The package with one extra, installed again whenever a source changes.
$(VENV)/installed-%: $(SOURCES) | $(BIN)/python
	@echo "Compiling and installing into $(VENV). This takes a few minutes."
	$(BIN)/python -m pip install --quiet ".[$*]"
	@touch $@

clean:
	rm -rf $(VENV) $(VENV)-oldest $(VENV)-sanitize build dist
