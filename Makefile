PYTHON ?= python3
BIN := .venv/bin
# The constraints pin the torch release that the project is tested with.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
# Modules are compiled when first imported, and kept for the hundreds of processes that the tests start.
unexport PYTHONDONTWRITEBYTECODE

# One more than the cores that CI has, since many tests wait for a process of Ray's.
WORKERS ?= 3
OLDEST_RAY := $(shell sed -n 's/.*"ray\[rllib\]>=\([0-9.]*\).*/\1/p' pyproject.toml)
CONTRACT_FILES = $(shell grep -rl --include='test_*.py' mark.contract tests)

.PHONY: demo docs test test-slow test-oldest lint bench

demo: .venv
	$(BIN)/python examples/mpc_correction.py

# The site goes into site/. A broken link is an error.
docs: .venv
	$(BIN)/mkdocs build --strict

test: .venv
	$(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal -m 'not slow'

test-slow: .venv
	$(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal -m slow

# The contract tests, with the oldest Ray that pyproject.toml admits laid over the installed one.
test-oldest: .venv
	test -d .venv/ray-$(OLDEST_RAY) || $(BIN)/python -m pip install --quiet --no-compile --no-deps --target .venv/ray-$(OLDEST_RAY) ray==$(OLDEST_RAY)
	OLDEST_RAY=1 PYTHONPATH=$(CURDIR)/.venv/ray-$(OLDEST_RAY) $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m contract $(CONTRACT_FILES)

lint: .venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv
	$(INSTALL) '.[bench]'
	$(BIN)/python -m benchmarks $(PARTS)

# The folder is backdated until the install has ended, so that a broken one is tried again.
.venv: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	touch -t 200001010000 .venv
	$(INSTALL) '.[dev]'
	touch .venv
