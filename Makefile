PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: compare test test-lowest lint bench

compare: .venv/train
	$(BIN)/vmshare compare $(ARGS)

test: .venv/dev
	$(BIN)/pytest --numprocesses 2 $(ARGS)

test-lowest:
	PYTHON=$(PYTHON) .ci/lowest --numprocesses 2 $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: .venv/train .venv-peer/ready
	$(BIN)/python benchmarks/bench.py --peer-python .venv-peer/bin/python
	$(BIN)/python benchmarks/waits.py $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/train: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[train]"
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[train,render,multiagent,record,files,cluster,dev]"
	touch $@ .venv/train

# mobile-env's pygame conflicts with Gymnasium's, so it gets an environment of its own.
.venv-peer/ready:
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/pip install --disable-pip-version-check mobile-env
	touch $@
