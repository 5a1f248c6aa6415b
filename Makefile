# Every target makes the environment that it needs. To use your own: make test VENV=path
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint verify bench bench-scale test-slurm clean

demo: $(VENV)/.has-report
	@mkdir -p demo
	$(BIN)/xiscan scan data/all_expression.parquet --labels data/all_labels.tsv \
		--label mol.biol -o demo/all.tsv --report demo/all.html 2>&1

test: lint
	$(BIN)/python -m pytest $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

verify: $(VENV)/.has-dev
	$(BIN)/python -m verify $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench.speed $(ARGS)

bench-scale: $(VENV)/.has-dev
	$(BIN)/python -m bench.scale $(ARGS)

test-slurm: $(VENV)/.has-dev
	$(BIN)/python -m pytest -m slurm tests/hpc $(ARGS)

clean:
	rm -rf .venv demo .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
