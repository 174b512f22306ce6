PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

# The tests start many processes, which would each compile what they import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test bench

demo: .venv/installed
	test -e scans/fornix.ome.zarr/zarr.json || { rm -rf scans/fornix.ome.zarr; $(BIN)/fbdist phantom fornix scans/fornix.ome.zarr; }
	$(BIN)/fbdist run jobs/demo.yaml

# mypy runs beside the first tests, which mostly wait.
test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy & types=$$!; \
	scripts/isolated $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(ARGS); \
	tests=$$?; wait $$types && exit $$tests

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
