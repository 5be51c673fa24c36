PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -q \
	--durations 10

PUBLIC := hwlink $(addprefix hwlink.,calibration cost estimators files link paper rigs selftest \
	sweep tables) sim_backend sim_backend.board sim_backend.cosim firmware_protocol \
	firmware_protocol.gateware

.PHONY: demo test test-long lint docs

demo: .venv/core-installed
	$(BIN)/hwlink demo

test: lint
	$(PYTEST)

test-long: .venv/dev-installed
	$(PYTEST) -m long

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
