PYTHON ?= python3
BIN := .venv/bin
# The oldest dependencies have no wheels for the newest Pythons.
OLDEST_PYTHON ?= python3.11
OLDEST := .venv/oldest
# The commands' tests make the same calls of our dependencies in less time.
NOT_ON_OLDEST := tests/calibration tests/hwlink/cost tests/hwlink/test_calibrated.py
PYTEST_FLAGS := -n auto --maxprocesses 8 --dist worksteal -q --durations 10

PUBLIC := hwlink $(addprefix hwlink.,calibration cost estimators files link paper rigs selftest \
	sweep tables) sim_backend sim_backend.board sim_backend.cosim firmware_protocol \
	firmware_protocol.gateware

.PHONY: demo test test-long lint docs

demo: .venv/core-installed
	$(BIN)/hwlink demo

test test-long: export OPENBLAS_NUM_THREADS = 1

test: lint
	$(BIN)/pytest $(PYTEST_FLAGS)

test-long: .venv/dev-installed $(OLDEST)/installed
	$(BIN)/pytest $(PYTEST_FLAGS) -m long
	$(OLDEST)/bin/pytest $(PYTEST_FLAGS) -m "oldest or not long" $(addprefix --ignore ,$(NOT_ON_OLDEST))

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: .venv/dev-installed
	$(BIN)/pdoc --no-show-source --template-directory docs/reference --output-directory build/api $(PUBLIC)
	@echo "Open build/api/index.html"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/core-installed

$(OLDEST)/installed: pyproject.toml tests/oldest_versions.py
	$(OLDEST_PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/oldest_versions.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python -m pip install -q --no-compile -c $(OLDEST)/constraints.txt -e ".[dev]"
	touch $@
