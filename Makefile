PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements.lock
# Without cached bytecode, every daemon would compile its source at each start.
unexport PYTHONDONTWRITEBYTECODE
SOURCES := pyproject.toml requirements.lock $(wildcard setup.py) $(wildcard fcprouterd/native/*.[ch]) \
	$(shell $(PYTHON) fcprouterd/native/sources.py)

export FCP_BUILD_CACHE ?= $(CURDIR)/build/extensions
DEB := $(or $(wildcard dist/fcprouterd_*.deb),dist/fcprouterd.deb)
PACKAGED := $(shell find fcprouterd coordinator systemd deploy/debian -type f ! -name '*.pyc' ! -name '*.so') \
	deploy/router-requirements.txt pyproject.toml requirements.lock setup.py

.PHONY: demo test test-engines deb lint packages lock clean

demo: $(VENV)/installed
	$(BIN)/fcplab demo

# Tests with real daemons mostly wait, so it takes three of them to keep a core busy.
test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 6 --dist loadfile --no-loadscope-reorder $(ARGS)

# Under a real systemd and in a real Docker engine. It needs root, and `make packages`.
test-engines: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 3 --dist loadfile --timeout 900 tests/engines $(ARGS)

deb: $(DEB)

$(DEB): $(PACKAGED)
	deploy/debian/build

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# The Debian packages that some tests and benchmarks use. The product needs none of them.
packages:
	.ci/install-packages

lock: $(VENV)/installed-dev
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev \
		--no-header --no-annotate --output-file requirements.lock pyproject.toml

clean:
	rm -rf $(VENV) build dist *.egg-info .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fcprouterd needs Python 3.11 or later; name one with make PYTHON=...")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || { \
		echo "Debian and Ubuntu package Python's venv module apart: installing python3-venv"; \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); $$sudo apt-get update -qq && $$sudo apt-get install -y -qq python3-venv; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/pip
	@echo "Installing fcprouterd into $(VENV)"
	@$(INSTALL) --editable .
	@touch $@

$(VENV)/installed-dev: $(SOURCES) | $(BIN)/pip
	@echo "Installing fcprouterd and its test tools into $(VENV)"
	@$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/installed
