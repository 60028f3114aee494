# PYTHON makes .venv, and must be 3.11 to 3.13. WORKERS is the number of jobs or tests that run at once.
PYTHON ?= python3
WORKERS ?= 2
ARGS ?= pde=darcy learner=ard

BIN := .venv/bin
INSTALLED := .venv/.installed
READY := .venv/.ready
EVALUATE := $(BIN)/python -m scripts.evaluate --workers $(WORKERS)

.PHONY: help setup run test test-lowest lint tables figures baseline-jobs quick bench
.NOTPARALLEL:

help:
	@echo "make setup           create .venv and install kpde, torch and the tools"
	@echo "make run             install kpde alone, and run the main job or ARGS='pde=diffusion'"
	@echo "make test            run the tests"
	@echo "make test-lowest     run them on the lowest declared versions, in .venv-lowest"
	@echo "make lint            run ruff and mypy"
	@echo "make tables          write every table to results/; make table-NAME writes one"
	@echo "make figures         write every figure to results/; make figure-NAME writes one"
	@echo "make baseline-jobs   run the baselines' jobs alone, for later tables and figures"
	@echo "make quick           run all tables and figures small, into outputs/quick/"
	@echo "make bench           measure time and peak memory"

setup: $(READY)

$(INSTALLED): pyproject.toml setup.py constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -e . -c constraints.txt
	$(BIN)/python -m compileall -q kpde baselines data_gen
	touch $@

$(READY): $(INSTALLED)
	$(BIN)/pip install torch==2.13.0 -c constraints.txt
	$(BIN)/pip install -e ".[formats,slurm,dev]" -c constraints.txt
	$(BIN)/python -m kpde.simulation
	touch $@

run: $(INSTALLED)
	$(BIN)/python -m kpde.run $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n $(WORKERS) --dist loadfile

# The oldest versions have wheels for Python 3.11 only. Without torch, the tests of the networks are skipped.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) scripts/lowest.py > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install -e ".[formats,slurm]" pytest -c .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pytest

# mypy goes by folders, so it gets a copy of the package as a wheel lays it out.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	cp -Rp kpde scripts pyproject.toml build/typed
	cp -Rp baselines conf data_gen build/typed/kpde
	cd build/typed && ../../$(BIN)/mypy --cache-dir ../../.mypy_cache kpde scripts

tables figures: $(READY)
	$(EVALUATE) $@

table-%: $(READY)
	$(EVALUATE) $@

figure-%: $(READY)
	$(EVALUATE) $@

baseline-jobs: $(READY)
	$(EVALUATE) --baseline-jobs tables figures

quick: $(READY)
	$(EVALUATE) --quick tables figures

bench: $(READY)
	$(BIN)/python -m scripts.bench
