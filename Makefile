PYTHON ?= python3
BIN := .venv/bin
FAULTS ?= 35
SEED ?= 1

.PHONY: lab test lint reference bench soak campaign fuzz

lab: .venv/installed
	@exec $(BIN)/cardcage lab

test: .venv/installed
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder

lint: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[lint]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: .venv/installed
	$(BIN)/python -m tests.reference

soak: .venv/installed
	$(BIN)/python -m tests.simulation.soak

fuzz: .venv/installed
	$(BIN)/python -m tests.fuzz.campaign

campaign: .venv/installed
	@exec $(BIN)/python -m tests.campaign --faults $(FAULTS) --seed $(SEED)

bench: .venv/installed
	$(BIN)/python -m benchmarks $(if $(PLOT),--plot $(PLOT))

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[etcd,gnmi,test]'
	$(BIN)/python -m compileall -q backplane cardcage lfb master meta_policy subagent
	touch $@
