PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint lowest bench constraints release-fixtures

demo: $(VENV)/.has-base
	$(BIN)/stillwell-sim demo

# Most of the slow tests wait on real processes, so there are more workers than cores.
test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses 3 --dist loadfile

lint: $(VENV)/.has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The smoke test, with each library at the lowest version that pyproject.toml allows.
lowest: $(VENV)/.has-test
	$(BIN)/python -m tests.support.lowest_versions

bench: $(VENV)/.has-test
	$(BIN)/pytest -m long
	$(BIN)/python -m benchmarks

# Records what a release stores and offers, for the tests in tests/releases.
release-fixtures: $(VENV)/.has-test
	$(BIN)/python -m tests.releases.record $(or $(COMMIT),$(error name the release: make $@ COMMIT=...))

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear .venv-pins
	.venv-pins/bin/pip install --quiet '.[test,lint]'
	.venv-pins/bin/pip list --format freeze --exclude stillwell --exclude pip --exclude setuptools > constraints.txt

$(BIN)/python:
	@echo "Making a Python environment in $(VENV)."
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: EXTRAS :=
$(VENV)/.has-test: EXTRAS := [test]
$(VENV)/.has-lint: EXTRAS := [test,lint]
$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Stillwell and its libraries into $(VENV). The first time, this can take two minutes."
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.$(EXTRAS)'
	touch $@ $(if $(findstring lint,$(EXTRAS)),$(VENV)/.has-test)
