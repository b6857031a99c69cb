# Each target sets up .venv first. All that it needs is Python 3.11 or later; `lint` also needs npm.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo live test lint bench faults lowest compiled

demo: .venv/installed
	@set -e; for name in $$($(BIN)/fieldmesh example | cut -d ' ' -f 1); do \
		printf '\n=== %s\n' $$name; \
		$(BIN)/fieldmesh run configs/$$name.toml --out out/$$name; \
	done
	@printf '\nOpen these in a browser:\n'; ls out/*/field.html

live: .venv/installed-web
	$(BIN)/fieldmesh demo

# More workers than cores, since many tests wait for real nodes.
WORKERS ?= $(shell expr $$(getconf _NPROCESSORS_ONLN) + 2)
test: .venv/installed-test compiled
	$(BIN)/python -m pytest -n $(WORKERS)

# The tests again, with the lowest version of each dependency that pyproject.toml allows.
LOWEST := $(BIN)/uv pip install --quiet --compile-bytecode --python .venv/lowest --resolution lowest-direct
lowest: .venv/installed-lint
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python .venv/lowest
	$(LOWEST) --editable '.[gis,netcdf,pandas,web,xarray,test]'
	$(LOWEST) --upgrade-package typer --editable .  # which amqtt holds higher
	FIELDMESH_SCHEDULES=40 .venv/lowest/bin/python -m pytest -n $(WORKERS)

lint: .venv/installed-lint .venv/installed-test node_modules/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	npm run --silent lint

bench: .venv/installed-bench compiled
	$(BIN)/python -m benchmarks $(ONLY)

SCHEDULES ?= 5000
faults: .venv/installed-test
	FIELDMESH_SCHEDULES=$(SCHEDULES) $(BIN)/python -m pytest -n auto tests/agents/hosts/test_fault_schedules.py \
		tests/agents/node/test_schedules.py

# As an ordinary install would be, also where Python is told to write no bytecode.
compiled: | $(BIN)/python
	@$(BIN)/python -m compileall -q model protocols transport agents views files runner

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fieldmesh needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

# The checkers of the page's scripts. package.json pins them, so no lock file is kept.
node_modules/installed: package.json
	npm install --no-package-lock --no-audit --no-fund --loglevel=error
	@touch $@

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[gis,$*]'
	@touch $@
