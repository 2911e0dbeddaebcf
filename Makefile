# Each target sets up what it needs in .venv.
PYTHON ?= python3
OUT ?= results
TIME_LIMIT ?=
FULL ?=
BIN := .venv/bin
# The tests start hundreds of processes, and without bytecode each would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

REFERENCE := build/reference
# The reference run's flags. Without --full it is the run of `make figures`.
REFERENCE_FLAGS ?= --full

REGRESSION := $(BIN)/brexbench run ls_k10 lr_k7 ls_k25 lr_k25 ls_k25_ridge --instances 3 --out build/regression --no-plots \
	--solver iht --solver fbs --solver irl1 --solver graduated --solver swap

.PHONY: install figures test kernels regression baseline floors lint docs bench reference

install: .venv/.base

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Few of the extras' modules are ever imported, so compiling them all to bytecode would take most of the time.
.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

# FULL=1 gives BnB the paper's 30 minutes as work. TIME_LIMIT gives each run seconds in place of any budget of work.
figures: .venv/.base
	$(BIN)/brexbench reproduce --out "$(OUT)" $(if $(filter-out 0,$(FULL)),--full) $(if $(TIME_LIMIT),--time-limit $(TIME_LIMIT))

test: .venv/.with-test
	$(MAKE) --no-print-directory --jobs=2 lint kernels
	$(BIN)/python -m pytest --quiet --numprocesses auto
	$(MAKE) --no-print-directory regression

kernels: .venv/.with-test
	$(BIN)/python -c "from brexbench.solvers import compiling; compiling.everything(); compiling.for_operators()"

# No J0 on the paper's configs may be worse than in the baseline. After a gain, `make baseline` records it.
regression: .venv/.with-test
	$(REGRESSION) --against tests/fixtures/baseline.csv

baseline: .venv/.with-test
	$(REGRESSION)
	awk 'NR == 1 || FNR > 1' build/regression/*/runs.csv > tests/fixtures/baseline.csv

# The tests again, with each dependency at the lowest version that pyproject.toml allows. It needs Python 3.11.
floors:
	$(PYTHON) -m venv --clear build/floors
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | tr -d '"' | sed 's/>=/==/' > build/floors/lowest.txt
	build/floors/bin/python -m pip install --quiet --constraint build/floors/lowest.txt --editable ".[test]"
	build/floors/bin/python -c "from brexbench.solvers import compiling; compiling.everything(); compiling.for_operators()"
	build/floors/bin/python -m pytest --quiet --numprocesses auto

lint: .venv/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo --no-cache
	$(BIN)/mypy

docs: .venv/.with-test
	$(BIN)/python docs/make_reference.py

# PARTS chooses among the benchmarks: see `python -m benchmarks --help`.
bench: .venv/.with-bench
	$(BIN)/python -m benchmarks $(PARTS)

# The committed reference run. Its stored runs stay in build/, apart from anyone's own.
reference: .venv/.base
	$(BIN)/brexbench reproduce $(REFERENCE_FLAGS) --out $(REFERENCE)
	rm -rf results/paper
	mkdir -p results/paper
	tar -c -C $(REFERENCE) --exclude store --exclude manifest.json --exclude solutions.npz --exclude .lock \
		--exclude .figures.json . \
		| tar -x -C results/paper
	touch results/paper/.published
