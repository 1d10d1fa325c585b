PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(PIP_FLAGS)
# Hundreds of worker processes start, and should not each compile the package anew.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/python -m pytest -n 2 --dist worksteal
AT_HAND := $(firstword $(wildcard $(BIN)/python) $(PYTHON))
# The release that the tests and the figures were run with.
TORCH ?= torch==2.13.0

.PHONY: demo install test test-slow test-arm test-imitated test-gpu test-all lint reference simulate chaos bench bench-gpu bench-tiny

demo: install
	@$(BIN)/python launch/demo.py

install: $(VENV)/.base

# Tests of the PyTorch and Dask extras run if those are installed, as test-all makes sure.
test: $(VENV)/.dev
	$(PYTEST) -m 'not slow and not long and not arm' $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m '(slow or long) and not arm' $(ARGS)

test-arm: $(VENV)/.extras $(VENV)/arm/python
	ARM_PYTHON=$(abspath $(VENV))/arm/python $(PYTEST) -m arm $(ARGS)

test-imitated: $(VENV)/.extras
	PYTHONPATH=$(CURDIR)/tests/accelerator/backend $(PYTEST) tests/accelerator $(ARGS)
	PYTHONPATH=$(CURDIR)/tests/accelerator/backend $(BIN)/python -m benchmarks.gpu --tiny imitated

# These two install nothing, so that they work offline on an image that has the libraries.
test-gpu:
	BGC_TEST_DEVICE=cuda $(AT_HAND) -m pytest -n 4 -m 'not imitated_only' tests/accelerator $(ARGS)

bench-gpu:
	$(AT_HAND) -m benchmarks.gpu $(ARGS)

test-all: $(VENV)/.extras test test-slow test-imitated

lint: $(VENV)/.extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: $(VENV)/.dev
	$(BIN)/python docs/reference/build.py

simulate: $(VENV)/.extras
	$(BIN)/python -m tests.simulator $(ARGS)
	$(BIN)/python -m tests.simulator --faulty main-node --seeds 2000 $(ARGS)
	$(BIN)/python -m tests.simulator --faulty calls --seeds 500 $(ARGS)

chaos: $(VENV)/.dev
	$(BIN)/python -m tests.chaos --runs 500 $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-tiny: $(VENV)/.bench
	$(BIN)/python -m benchmarks --tiny --out logs/bench-tiny

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -f $(BIN)/python; exit 1; }

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.base
	$(INSTALL) --editable '.[dev]'
	@touch $@

$(VENV)/.extras: $(VENV)/.dev
	$(INSTALL) '$(TORCH)' peft trl sentence-transformers expecttest --editable '.[transformers,lightning,slurm]'
	@touch $@

$(VENV)/arm/python: tests/emulate-arm | $(BIN)/python
	$< $(BIN)/python $(@D)

$(VENV)/.bench: $(VENV)/.extras benchmarks/requirements.txt
	$(INSTALL) --requirement benchmarks/requirements.txt
	@touch $@
