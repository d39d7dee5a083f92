PYTHON ?= python3
BIN := .venv/bin

# $(call pip-install,ENVIRONMENT,ARGUMENTS) shows pip's output only if it fails.
# Most of torch is never imported, so Python compiles each module at its first use instead, and must keep the result.
unexport PYTHONDONTWRITEBYTECODE
define pip-install
@echo "Installing into $(1). The first time takes a few minutes." >&2
@$(1)/bin/pip install --disable-pip-version-check --no-compile $(2) > $(1)/install.log 2>&1 \
	|| { cat $(1)/install.log >&2; exit 1; }
endef

.PHONY: compare install test test-lowest lint docs bench

compare: .venv/train
	@$(BIN)/vmshare compare $(ARGS)

install: .venv/dev

# A worker that runs out of tests takes over half of what the other has left.
test: .venv/dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

test-lowest:
	PYTHON=$(PYTHON) .ci/lowest --numprocesses 2 $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# ARGS="--define nb_execution_mode=off" builds it without running the notebooks.
docs: .venv/dev
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet $(ARGS) docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

bench: .venv/train .venv-peer/ready
	$(BIN)/python benchmarks/bench.py --peer-python .venv-peer/bin/python
	$(BIN)/python benchmarks/waits.py $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -m venv .venv

.venv/train: pyproject.toml constraints.txt | $(BIN)/pip
	$(call pip-install,.venv,--constraint constraints.txt --editable ".[train]")
	@touch $@

.venv/dev: EXTRAS := train,render,multiagent,record,files,cluster,docs,dev
.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(call pip-install,.venv,--constraint constraints.txt --editable ".[$(EXTRAS)]")
	@touch $@ .venv/train

# mobile-env's pygame conflicts with Gymnasium's, so it gets an environment of its own.
.venv-peer/ready:
	$(PYTHON) -m venv .venv-peer
	$(call pip-install,.venv-peer,mobile-env)
	@touch $@
