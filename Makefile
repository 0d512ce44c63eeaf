PYTHON ?= python3
BIN := .venv/bin
DEVICE ?= cpu

.PHONY: demo test lint docs notebooks package bench

demo: .venv/demo.installed
	$(BIN)/tvtorch demo

test: .venv/test.installed
	$(BIN)/pytest -q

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

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
