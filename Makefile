PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

# The test install skips byte-compiling, so imports must be able to save what they compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint wheel-check

# With FILE=logits.npz, the demo runs on your own logits and labels.
demo: .venv/examples
	$(BIN)/python examples/demo.py $(if $(FILE),"$(FILE)")

# One thread for each worker, or their thread pools fight over the cores.
test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

lint: .venv/test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

wheel-check:
	PYTHON=$(PYTHON) .ci/check-install wheel

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/examples: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[examples]"
	touch $@

# puncc asks for NumPy 1, but the parts that the adapters' tests use run on NumPy 2.
.venv/test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable ".[test]"
	$(INSTALL) --no-deps puncc
	touch $@ .venv/examples
