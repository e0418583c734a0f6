# Every target sets up .venv first, if it has to. ARGS goes to the command: make run ARGS="solver=cg".
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable

.PHONY: run sarcos test test-slow lint docs bench bench-quick install install-dev clean

run: install
	$(BIN)/torchgp run configs/arm.yaml $(ARGS)

sarcos: install
	$(BIN)/torchgp run configs/sarcos.yaml $(ARGS)

# Two workers with one thread each; more threads would only fight over the cores. With worksteal, neighbouring tests
# stay on one worker, and share their fixtures.
PYTEST := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

test: install-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: install-dev
	$(PYTEST) -m slow $(ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install-dev
	$(BIN)/mkdocs build

bench: .venv/.installed-bench
	$(BIN)/python scripts/bench_peers.py $(ARGS)

bench-quick: .venv/.installed-bench
	$(BIN)/python scripts/bench_peers.py --quick $(ARGS)
	$(BIN)/python scripts/bench_race.py --quick

install: .venv/.installed
install-dev: .venv/.installed-dev

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.installed-dev .venv/.installed-bench: .venv/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch .venv/.installed $@

clean:
	rm -rf .venv build dist site *.egg-info .mypy_cache .pytest_cache .ruff_cache .import_linter_cache .hypothesis
