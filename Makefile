# Each target builds the environment that it needs, in .venv, from the versions in requirements.lock.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: install reproduce smoke test test-lowest lint wheel-check bench lock

install: $(READY)

$(READY): requirements.lock pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps -r requirements.lock
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --editable .
	touch $@

reproduce: $(READY)
	$(BIN)/hisrd reproduce $(ARGS)

smoke: $(READY)
	$(BIN)/hisrd reproduce --preset smoke $(ARGS)

# Two processes with a thread each: idle threads of BLAS spin, and would starve the other process.
# The padding lets glibc keep freed memory, so that each new array need not fault its pages in again.
test: $(READY)
	OMP_NUM_THREADS=1 MALLOC_TOP_PAD_=268435456 $(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

# The tests again, with the oldest version of each dependency that pyproject.toml allows.
test-lowest: $(READY)
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --compile-bytecode --resolution lowest-direct --editable ".[cluster]"
	$(BIN)/uv pip install --quiet --python build/lowest hypothesis pytest pytest-xdist scikit-fem xarray
	OMP_NUM_THREADS=1 build/lowest/bin/pytest -q -n 2 --dist worksteal $(ARGS)

# mypy must meet experiments/ under the name by which it is imported.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/names && ln -sfn ../../experiments build/names/hisrd_experiments
	MYPYPATH=build/names $(BIN)/mypy -p hisrd -p hisrd_cli -p hisrd_experiments -p hisrd_output -p benchmarks

wheel-check: $(READY)
	bash .ci/wheel-check

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

lock: $(READY)
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock
