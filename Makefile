# Every target sets up .venv first, if it has to. ARGS goes to the command: make run ARGS="solver=cg".
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable

.PHONY: run sarcos test test-slow test-triton lint docs bench bench-quick install install-dev clean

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

# The GPU loops are compiled for an H100 by the Tritons of torch 2.9 and 2.11, and by the newest when it was installed.
# Only the pinned ones must give good code, so that a release which spills a register does not stop all work.
TRITONS := 3.5.0 3.6.0 newest
TRITON_TESTS := $(BIN)/python -m pytest -q tests/operators/test_triton.py -k

test-triton: install-dev $(TRITONS:%=.venv/triton/%/.installed)
	PYTHONPATH=$(CURDIR)/.venv/triton/3.5.0 $(TRITON_TESTS) "(ahead_of_time and 90) or h100"
	PYTHONPATH=$(CURDIR)/.venv/triton/3.6.0 $(TRITON_TESTS) "(ahead_of_time and 90) or h100"
	PYTHONPATH=$(CURDIR)/.venv/triton/newest $(TRITON_TESTS) "ahead_of_time and 90"

.venv/triton/%/.installed: constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --no-deps --upgrade --target $(@D) triton$(if $(filter newest,$*),,==$*)
	touch $@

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
	$(BIN)/python scripts/bench_race.py --quick elevators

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
