PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN = $(VENV)/bin

.PHONY: demo test lint docs install-check cupy-check torch-check clean

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs build/html

install-check:
	$(PYTHON) .ci/install.py $(INSTALL_OPTIONS)

# CuPy without a driver breaks scikit-learn's checks, so it gets an environment of its own.
cupy-check:
	$(PYTHON) -m venv .venv-cupy
	.venv-cupy/bin/python -m pip install --quiet --editable ".[cuda12]" pytest hypothesis
	.venv-cupy/bin/python -m pytest tests/runtime/test_cupy_calls.py

# PyTorch is too large for the extra `test`.
torch-check:
	$(PYTHON) -m venv .venv-torch
	.venv-torch/bin/python -m pip install --quiet --editable ".[test]" "$(TORCH)"
	.venv-torch/bin/python -m pytest -k torch

clean:
	rm -rf $(VENV) .venv-cupy .venv-torch build output examples/output docs/generated *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
