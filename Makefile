PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
# pip compiles no bytecode, since most is never imported. Python must then keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

QUICK := tests/solvers/test_newton.py tests/solvers/test_backward.py tests/spaces/test_contract.py \
	tests/test_sequences.py tests/test_saving.py tests/test_layout.py tests/kernels/test_twins.py

# What those tests and the layers' import, beside the runtime dependencies.
TEST_TOOLS := cvxpy hypothesis matplotlib pandas pytest pytest-timeout pytest-xdist warp-lang xarray
WORKERS ?= 2

.PHONY: demo quick test lowest lint types docs pictures bench

demo: .venv/.runtime
	$(BIN)/python examples/demo.py
	@echo "The picture is demo.png"

quick: lint
	$(BIN)/pytest --quiet --numprocesses 2 $(QUICK) -m 'not slow'

test: lint
	$(MAKE) --jobs 2 types docs
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

# Inductor in conda-forge's torch finds its headers through this.
lowest: export CONDA_PREFIX := $(CURDIR)/.lowest
lowest: .lowest/.ready
	.lowest/bin/python -m pytest --quiet --numprocesses $(WORKERS) $(QUICK) -m 'not slow'
	.lowest/bin/python -m pytest --quiet --numprocesses $(WORKERS) tests/layers

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: .venv/.dev
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/site
	@echo "The manual is at build/site/index.html"

pictures: .venv/.dev
	$(BIN)/python docs/pictures.py

bench: .venv/.dev
	$(PIP) --editable '.[peers]'
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[plot]'
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	-$(PIP) --editable '.[oracle]'  # Optional: the tests that use it skip without it.
	touch $@

# torch comes from conda-forge, since on Linux PyPI has only CUDA builds, of several gigabytes.
.lowest/.ready: pyproject.toml tests/floors.py
	@command -v micromamba >/dev/null || { \
		echo "make lowest needs micromamba, to install an old CPU build of torch. Put it on PATH." >&2; \
		exit 1; }
	rm -rf .lowest
	micromamba create --quiet --yes --prefix "$(CURDIR)/.lowest" --override-channels \
		--channel conda-forge python=3.11 pip \
		"py$$($(PYTHON) tests/floors.py torch)=cpu_generic*" "$$($(PYTHON) tests/floors.py numpy)"
	.lowest/bin/python -m pip install --quiet --no-compile --editable . \
		$$($(PYTHON) tests/floors.py) $(TEST_TOOLS)
	touch $@
