# Every target makes the environment that it needs. To use your own: make test VENV=path
SHELL := bash
PYTHON ?= python3
VENV ?= .venv
# Where test-arm keeps the emulator, and Python and its packages for ARM: about 900 MB.
ARM_DIR ?= .arm
BIN := $(VENV)/bin
# A warning that a test does not expect fails it: xiscan's own, and NumPy's about arithmetic.
WARNINGS ?= -W error::UserWarning -W error::RuntimeWarning
PYTEST := $(BIN)/python -m pytest --quiet $(WARNINGS)

LEUKAEMIA := data/all_expression.parquet --labels data/all_labels.tsv
KERNEL_TESTS := $(wildcard tests/scoring tests/markers tests/panel* tests/screen)
QUICK_TESTS := tests/test_layers.py tests/scoring/test_against_oracle.py tests/stored \
	tests/engine tests/cli
# Emulated, compiling takes most of the time, so these are the twins of the default scan's kernels.
# For more, and for longer: make test-arm ARM_TESTS=tests/scoring
ARM_TESTS ?= $(addprefix tests/scoring/test_,lanes.py sort.py against_oracle.py) -k 'lanes or \
	short_length or number_of_blocks or (sample_major and f4 and shape3) or several_tiles or \
	(long_genes and None-9)'

# Where test-oldest installs the oldest releases that pyproject.toml allows. They need Python 3.12
# or older. Compiling takes most of the time. For more: make test-oldest OLDEST_TESTS=tests/io
OLDEST_VENV ?= .oldest
OLDEST_TESTS ?= tests/stored tests/scoring/test_contrasts.py tests/scoring/test_lanes.py

.PHONY: demo docs test test-quick test-bounds test-oldest test-slurm test-arm lint kernels verify \
	bench bench-scale bench-comparisons clean

demo: $(VENV)/.has-report
	@mkdir -p demo
	$(BIN)/xiscan analyse $(LEUKAEMIA) --label mol.biol --min-class-size 5 -o demo/subtypes 2>&1
	$(BIN)/xiscan screen $(LEUKAEMIA) -o demo/pairs.tsv --report demo/pairs.html 2>&1

# Any warning is an error, so a link to a page, a heading or a picture that is gone fails it.
docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "The manual is in build/docs/index.html."

# The kernels are compiled first, or each of pytest's workers would compile them.
test: $(VENV)/.has-dev
	@$(MAKE) --no-print-directory --jobs=2 lint kernels
	$(PYTEST) --numprocesses=auto --maxprocesses=8 --dist=loadfile $(ARGS)

# Between edits. To add the tests of what you are changing: make test-quick ARGS=tests/io
test-quick: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(PYTEST) --exitfirst --failed-first $(QUICK_TESTS) $(ARGS)

# Kernels do not check their indices, unless they are compiled anew in this way. And glibc spoils
# memory that is freed or not yet set, so that a kernel which reads it goes wrong.
test-bounds: $(VENV)/.has-dev
	NUMBA_BOUNDSCHECK=1 MALLOC_PERTURB_=190 GLIBC_TUNABLES=glibc.malloc.tcache_count=0 \
		$(PYTEST) $(KERNEL_TESTS) $(ARGS)

test-oldest: $(OLDEST_VENV)/oldest.txt
	$(OLDEST_VENV)/bin/python -m pytest --quiet $(WARNINGS) $(OLDEST_TESTS) $(ARGS)

test-slurm: $(VENV)/.has-dev
	$(PYTEST) -m slurm tests/hpc $(ARGS)

test-arm: $(ARM_DIR)/python
	$(ARM_DIR)/python -m pytest --quiet -p no:cacheprovider $(ARM_TESTS) $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

kernels: $(VENV)/.has-dev
	$(BIN)/xiscan compile

verify: $(VENV)/.has-dev
	$(BIN)/python -m verify $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench.speed $(ARGS)

bench-scale: $(VENV)/.has-dev
	$(BIN)/python -m bench.scale $(ARGS)

bench-comparisons: $(VENV)/.has-dev
	$(BIN)/python -m bench.comparisons $(ARGS)

clean:
	rm -rf .venv .arm .oldest build demo docs/generated .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@echo "Making a Python environment in $(VENV)."
	@$(PYTHON) -m venv $(VENV)

# Of pip's many lines, one is shown for each package. Its errors are all shown.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing xiscan[$*] in $(VENV). The first time, this takes a minute or more."
	@set -o pipefail; $(BIN)/python -m pip install --disable-pip-version-check --editable '.[$*]' \
		| grep --line-buffered -oE '^(Collecting [[:alnum:]_.-]+|Installing collected packages)'
	@touch $@

# It is not made again when the dependencies change: remove the folder for that.
$(ARM_DIR)/python:
	PYTHON=$(PYTHON) tests/arm/prepare $(ARM_DIR)

# Each `name>=version` of the package and its extras for files and reports becomes `name==version`.
# Click is the exception: before 8.2, its test runner mixes standard error into the output.
$(OLDEST_VENV)/oldest.txt: pyproject.toml
	$(PYTHON) -m venv $(OLDEST_VENV)
	sed -n '/^dependencies/,/^report/p' $< | grep -oE '"[a-z0-9-]+>=[0-9.]+"' | tr -d '"' \
		| sed 's/>=/==/; s/click==.*/click==8.2.1/' > $@.new
	$(OLDEST_VENV)/bin/python -m pip install --quiet --requirement $@.new pytest hypothesis \
		'pyparsing<3.3' # later ones warn about Matplotlib 3.9
	mv $@.new $@
