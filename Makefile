PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

# The tests start many processes, which would each compile what they import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test bench

demo: .venv/installed
	test -e scans/fornix.ome.zarr/zarr.json || { rm -rf scans/fornix.ome.zarr; $(BIN)/fbdist phantom fornix scans/fornix.ome.zarr; }
	$(BIN)/fbdist run jobs/demo.yaml

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	scripts/isolated $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# fiberorient comes without its dependencies, as they include a 3D renderer.
bench: .venv/installed-dev
	$(INSTALL) '.[bench]'
	$(BIN)/python -m pip install --quiet --no-deps fiberorient==0.2
	scripts/isolated $(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/installed
