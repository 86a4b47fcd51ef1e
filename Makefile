PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup test demo benchmark pretrain

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet

demo: setup
	$(BIN)/forecastle demo

# For example: make benchmark ARGS="--data path/to/panels"
benchmark: setup
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

# Takes hours, and resumes from its last checkpoint. For example: make pretrain ARGS="--seed 1"
pretrain: setup
	$(BIN)/python -m pretraining.train $(ARGS)
