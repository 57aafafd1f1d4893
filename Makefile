# Each target makes the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test lint benchmark

demo: .venv-demo/ready
	.venv-demo/bin/python -m glampen demo

test: .venv/ready
	.venv/bin/python -m pytest -q -n 2

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

benchmark: .venv/ready
	.venv/bin/python -m benchmarks $(ARGS)

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install -q -e '.[plot]'
	touch $@

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e '.[dev]'
	touch $@
