PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

PICTURES = $(patsubst examples/%.py,output/%.png,$(wildcard examples/*.py))

.PHONY: demo test lint docs install-check cupy-check clean

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs $(PICTURES)
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs build/html

output/%.png: examples/%.py | $(VENV)/.docs
	MPLBACKEND=Agg $(BIN)/python $<
	test -f $@

install-check:
	$(PYTHON) .ci/install.py $(INSTALL_OPTIONS)

# CuPy without a driver breaks scikit-learn's checks, so it gets an environment of its own.
cupy-check:
	$(PYTHON) -m venv .venv-cupy
	.venv-cupy/bin/python -m pip install --quiet --editable ".[cuda12]" pytest hypothesis
	.venv-cupy/bin/python -m pytest tests/runtime/test_cupy_calls.py

clean:
	rm -rf $(VENV) .venv-cupy build output docs/generated *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
