# Each target sets up what it needs in .venv.
PYTHON ?= python3
OUT ?= results
TIME_LIMIT ?= 10
BIN := .venv/bin

CERTIFIABLE := ls_k10 lr_k7
HARD := ls_k25 lr_k25 ls_k25_ridge
EXTRA := narrow_box nnls poisson
REFERENCE := build/reference

.PHONY: install figures test floors lint bench reference

install: .venv/.base

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# TIME_LIMIT=1800 is the paper's protocol.
figures: .venv/.base
	$(BIN)/brexbench run $(CERTIFIABLE) $(HARD) $(EXTRA) --time-limit $(TIME_LIMIT) --out $(OUT)
	$(BIN)/brexbench figures --out $(OUT)
	$(BIN)/brexbench report --out $(OUT)

test: .venv/.with-test lint
	$(BIN)/python -c "from brexbench.solvers import compiling; compiling.everything()"
	$(BIN)/python -m pytest --quiet --numprocesses auto

# The tests again, with each dependency at the lowest version that pyproject.toml allows. It needs Python 3.11.
floors:
	$(PYTHON) -m venv --clear build/floors
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | tr -d '"' | sed 's/>=/==/' > build/floors/lowest.txt
	build/floors/bin/python -m pip install --quiet --constraint build/floors/lowest.txt --editable ".[test]"
	build/floors/bin/python -c "from brexbench.solvers import compiling; compiling.everything()"
	build/floors/bin/python -m pytest --quiet --numprocesses auto

lint: .venv/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# PARTS chooses among the benchmarks: see `python -m benchmarks --help`.
bench: .venv/.with-bench
	$(BIN)/python -m benchmarks $(PARTS)

# The committed reference run. Its stored runs stay in build/, apart from anyone's own.
# At k = 25, bnb gets the time in which it does the work of 30 minutes of El0ps.
reference: .venv/.base
	$(BIN)/brexbench run $(CERTIFIABLE) --add-solver swap --add-solver exact --out $(REFERENCE)
	for config in $(HARD); do \
		limit=$$($(BIN)/python -c "from brexbench.report import equal_work; print(equal_work.time_limit('$$config'))") && \
		$(BIN)/brexbench run $$config --add-solver swap --time-limit $$limit --out $(REFERENCE) || exit; \
	done
	$(BIN)/brexbench run $(EXTRA) --out $(REFERENCE)
	$(BIN)/brexbench figures --out $(REFERENCE)
	$(BIN)/brexbench report --out $(REFERENCE)
	rm -rf results/paper
	mkdir -p results/paper
	tar -c -C $(REFERENCE) --exclude store --exclude manifest.json --exclude solutions.npz --exclude .lock . \
		| tar -x -C results/paper
	touch results/paper/.published
