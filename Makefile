# Each target makes the virtual environment that it needs.
PYTHON ?= python3

# The kernels, which lean on numba's internals, and the formats.
QUICK_TESTS = tests/tensor tests/solvers/test_variation.py tests/cli/test_fill_arrays.py \
	tests/solvers/test_large.py::test_the_compiled_pass_reaches_the_optimum \
	tests/data/test_coordinates.py::test_coordinates_come_back_as_they_were \
	tests/cli/test_storage_is_kept.py

.PHONY: demo test test-oldest lint docs pictures benchmark

demo: .venv-demo/ready
	.venv-demo/bin/python -m glampen demo

test: .venv/ready
	.venv/bin/python -m pytest -q -n 2

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python -m pytest -q -n 2 $(QUICK_TESTS)

docs: .venv/ready
	.venv/bin/python -m sphinx -q -E --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

pictures: .venv/ready
	GLAMPEN_PICTURES=$(CURDIR)/docs/images .venv/bin/python -m pytest -q tests/test_docs.py -k test_page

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

.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install -q --no-compile -c .venv-oldest/constraints.txt -e '.[test]'
	touch $@
