PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
CORE_TESTS ?= tests/algebra tests/compiler/test_program.py tests/families/test_gaussian.py tests/families/test_sos.py \
	$(patsubst %,tests/filter/test_%.py,exact batches streaming) \
	$(patsubst %,tests/tools/test_%.py,tables reading plots fit)

.PHONY: install demo test test-gpu test-lowest lint

install: .venv/installed

# torch goes first and pinned, so that the range in pyproject.toml does not pull another build.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python -m experiments.remifentanil configs/remifentanil.toml

test: install
	$(BIN)/python -m pytest --numprocesses 2

test-gpu: install
	$(BIN)/python -m pytest tests/test_device.py tests/cuda/cases.py --device=cuda -rs

# The lowest versions that pyproject.toml allows, in an environment of their own.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet torch==2.13.0
	$(LOWEST)/bin/pip install --quiet --constraint constraints-lowest.txt --editable ".[dev]"
	$(LOWEST)/bin/pip check
	$(LOWEST)/bin/python -m pytest $(CORE_TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
