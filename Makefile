PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow score score-cut bench lint clean

demo: $(VENV)/with-base
	$(BIN)/mflqr demo

test: $(VENV)/with-test
	@$(BIN)/python -m compileall -q protocol controller plant_sim  # once, for the many processes that tests start
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: $(VENV)/with-test
	$(BIN)/pytest -q -n 2 -m slow

score: $(VENV)/with-test
	$(BIN)/python -m benchmarks.score

score-cut: $(VENV)/with-test
	$(BIN)/python -m benchmarks.score --cut

bench: $(VENV)/with-test
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scale

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf $(VENV)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mflqr needs Python 3.11 or newer; set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	@touch $@
