PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-gpu lint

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
	$(BIN)/python -m pytest tests/test_device.py --device=cuda -rs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
