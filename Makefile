PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml meson.build meson.options $(shell find src -type f -not -name '*.pyc')
# For `make test`: arguments to pytest, and the extra that says what to install.
ARGS ?=
EXTRA ?= test
# Debian keeps MinGW's runtime where Clang does not look.
WINDOWS_LIBRARIES ?= $(addprefix -L,$(wildcard /usr/lib/gcc/x86_64-w64-mingw32/*-win32))

.PHONY: demo test test-oldest sanitize lint bench docs site wheels check-windows clean

demo: $(VENV)/installed-files,plots
	$(BIN)/tweedie demo

test: $(VENV)/installed-$(EXTRA)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

# The suite on the oldest libraries that pyproject.toml allows, but for PyTorch.
# It needs Python 3.11 or 3.12.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint .ci/oldest.txt ".[test,sklearn,dask]"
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
	$(BIN)/python .ci/private_names.py

bench: $(VENV)/installed-bench
	$(BIN)/python bench/run.py $(ARGS)

# The generated page and the pictures.
docs: $(VENV)/installed-test
	$(BIN)/python docs/build.py
	$(MAKE) site

site: $(VENV)/installed-site
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs build/site

# A manylinux wheel in dist/, which is then tried with no compiler on the path.
wheels: $(VENV)/compiled
	$(BIN)/python -m pip install --quiet auditwheel patchelf
	rm -f dist/*manylinux*.whl
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist $(VENV)/wheel/*.whl
	$(PYTHON) -m venv --clear $(VENV)-wheel
	export PATH="$(abspath $(VENV)-wheel/bin)" && \
		python -m pip install --quiet --only-binary :all: dist/*manylinux*.whl && \
		tweedie demo --rows 100000

# The C kernels for Windows, against the reference tables. It needs Clang, MinGW-w64 and Wine.
check-windows:
	mkdir -p build
	clang --target=x86_64-w64-mingw32 -std=gnu11 -O3 -fopenmp-simd -fno-trapping-math \
		-fno-math-errno -DTW_INSTRUCTIONS=portable -Isrc/tweedie_core $(WINDOWS_LIBRARIES) \
		tests/windows/check.c src/tweedie_core/*/*.c -o build/check.exe
	cd tests/reference && WINEDEBUG=-all wine ../../build/check.exe

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The package is compiled and installed once, and again whenever a source changes.
$(VENV)/compiled: $(SOURCES) | $(BIN)/python
	@echo "Compiling and installing into $(VENV). This takes a few minutes."
	rm -rf $(VENV)/wheel
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir $(VENV)/wheel .
	$(BIN)/python -m pip install --quiet --no-deps --force-reinstall $(VENV)/wheel/*.whl
	@touch $@

# What one extra needs.
$(VENV)/installed-%: $(VENV)/compiled
	$(BIN)/python -m pip install --quiet "$$(echo $(VENV)/wheel/*.whl)[$*]"
	@touch $@

clean:
	rm -rf $(VENV) $(VENV)-oldest $(VENV)-sanitize $(VENV)-wheel build dist
