PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

# The test install skips byte-compiling, so imports must be able to save what they compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs lint resolve-check test test-oldest wheel-check

# With FILE=logits.npz, the demo runs on your own logits and labels.
demo: .venv/examples
	$(BIN)/python examples/demo.py $(if $(FILE),"$(FILE)")

# One thread for each worker, or their thread pools fight over the cores.
test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

# Not in CI: this downloads a CUDA build of torch, several GB. Delete .venv-oldest afterwards.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --no-compile --constraint .ci/oldest.txt --editable ".[test]"
	.venv-oldest/bin/pip install --quiet --no-deps puncc
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest --quiet --numprocesses 2 --dist worksteal

docs: .venv/docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

.venv/docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable ".[docs]"
	touch $@

lint: .venv/test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

resolve-check: .venv/uv
	$(BIN)/python .ci/resolve.py

.venv/uv: constraints.txt | $(BIN)/python
	$(INSTALL) uv
	touch $@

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

# Run this in an environment of your own, since the pinned one may have no CUDA build of torch.
.PHONY: gpu-report
gpu-report:
	$(PYTHON) -m benchmarks.gpu_report
