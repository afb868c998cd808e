# Each target makes its own virtual environment, so Python and make are all that is needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test lint demo bench accuracy

test: $(VENV)/.dev $(VENV)/.kernels
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

demo: $(VENV)/.all $(VENV)/.kernels
	$(BIN)/python examples/demo.py demo-output

bench: $(VENV)/.bench $(VENV)/.kernels
	$(BIN)/python -m benchmarks $(ARGS)

accuracy: $(VENV)/.all $(VENV)/.kernels
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.dev $(VENV)/.all $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# numba recompiles a kernel when its own file changes, but not when one that it calls does.
$(VENV)/.kernels: $(wildcard kexp_dask/kernels/*.py) | $(BIN)/python
	rm -f kexp_dask/kernels/__pycache__/*.nb[ic]
	touch $@
