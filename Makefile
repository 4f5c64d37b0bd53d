# Each target sets up what it needs in .venv. Needs only make and Python 3.11 or later.
PYTHON ?= python3
VENV := .venv
CONSTRAINTS := constraints.txt
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c $(CONSTRAINTS)
# Two test processes, with one BLAS thread each so that they do not fight for the cores.
# Bytecode is kept, or each process that a test starts would compile the package again.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	$(BIN)/pytest -n 2 --dist loadscope
AT_FLOORS := VENV=.venv-floors CONSTRAINTS=.venv-floors/constraints.txt

.DELETE_ON_ERROR:
.PHONY: demo test test-slow test-floors floors lint docs benchmarks wheel kernels

demo: $(VENV)/has-kermack
	$(BIN)/kermack run examples/boarding-school.toml --out results/boarding-school
	$(BIN)/kermack run examples/hospital.toml --out results/hospital

test: $(VENV)/has-test kernels
	$(PYTEST)

test-slow: $(VENV)/has-test kernels
	$(PYTEST) -m slow

# The same tests in .venv-floors, with each dependency at the lowest version that is allowed.
test-floors: floors
	$(MAKE) test $(AT_FLOORS)

floors: .venv-floors/constraints.txt
	$(MAKE) .venv-floors/has-test kernels $(AT_FLOORS)

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/has-kermack kernels
	$(BIN)/python benchmarks/run.py

# Builds the wheel, and runs the main job from a clean install of it and of the last commit.
wheel:
	$(PYTHON) .ci/check_install.py wheel git

# Compiled here once, so that the processes that follow do not each compile them.
kernels: $(VENV)/has-kermack
	$(BIN)/python -c "import kermack; kermack.load('sir').simulate(days=1)"

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.exit('Kermack needs Python 3.11 or later: make PYTHON=python3.11' if sys.version_info < (3, 11) else 0)"
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-kermack: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/has-test: $(VENV)/has-kermack
	$(INSTALL) --editable ".[cluster,sbml,test]"
	touch $@

# After the test tools, because mypy reads the types of what is installed.
$(VENV)/has-lint: $(VENV)/has-test
	$(INSTALL) --editable ".[lint]"
	touch $@

$(VENV)/has-docs: $(VENV)/has-kermack
	$(INSTALL) --editable ".[docs]"
	touch $@

.venv-floors/constraints.txt: .ci/floors.py pyproject.toml constraints.txt
	mkdir -p $(@D)
	$(PYTHON) .ci/floors.py > $@
