PYTHON ?= python3
BIN := .venv/bin
DEVICE ?= cpu
# Two processes share the cores, so their idle threads must not spin.
PYTEST := pytest -q -n 2 --dist worksteal
test test-oldest: export OMP_WAIT_POLICY = passive

.PHONY: demo test test-oldest lint docs notebooks package bench bench-photographs

demo: .venv/demo.installed
	$(BIN)/tvtorch demo

test: .venv/test.installed
	$(BIN)/$(PYTEST)

test-oldest: .venv-oldest/installed
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest/cache" .venv-oldest/bin/$(PYTEST)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.installed
	$(BIN)/mkdocs build --strict --quiet

notebooks: .venv/notebooks.installed
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout=900 notebooks/*.ipynb

package: .venv/demo.installed
	bash .ci/package

bench: .venv/bench.installed
	$(BIN)/python benchmarks/peers.py --device $(DEVICE)

# Polyblur's build imports torch, and does not say so.
bench-photographs: .venv/bench.installed
	$(BIN)/python -m pip install --quiet wheel "setuptools>=77"
	$(BIN)/python -m pip install --quiet --no-build-isolation --no-deps polyblur
	$(BIN)/python benchmarks/photographs.py $(DATA)

.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/constraints.txt --editable ".[test]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
