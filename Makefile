PYTHON ?= python3
BIN := .venv/bin

.PHONY: lab test lint bench soak

lab: .venv/installed
	@exec $(BIN)/cardcage lab

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[lint]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: .venv/installed
	$(BIN)/python -m tests.simulation.soak

bench: .venv/installed
	$(BIN)/python -m benchmarks

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[etcd,test]'
	$(BIN)/python -m compileall -q backplane cardcage lfb master meta_policy subagent
	touch $@
