# Each target does its own set-up. Python, Rust and make are all that must be there.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PYTHON_SOURCES := pyproject.toml README.md $(shell find python -name '*.py' -o -name '*.pyi' -o -name '*.csv')
PORTABLE := --release --locked --strip --zig --compatibility manylinux2014
PEERS := .venv-peers
# pip would compile the packages on one core, and their tests with them.
INSTALL := install --quiet --disable-pip-version-check --no-compile
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/(tests|pip|mypy)/' .venv/lib || true
RUST_SOURCES := Cargo.toml Cargo.lock $(shell find rust -name '*.rs' -o -name Cargo.toml)

export VIRTUAL_ENV := $(CURDIR)/.venv
export PYO3_PYTHON := $(BIN)/python
unexport CONDA_PREFIX

.PHONY: example test test-slow lint format docs bench bench-dask validate fixtures saved-fits pictures wheel check-wheel test-versions

example: .venv/built
	@$(BIN)/python examples/trial.py

# With the whole workspace, cargo picks the features that the build did, and so reuses the core.
test: .venv/test-tools
	cargo test --quiet --release --locked --workspace
	$(BIN)/pytest -q --numprocesses auto -m "not slow"

test-slow: .venv/test-tools
	$(BIN)/pytest -q --numprocesses auto -m slow

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/python scripts/check_reaches.py
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest --mypy-config-file pyproject.toml riskset._core
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

format: .venv/tools
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format .
	cargo fmt

docs: .venv/docs-tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open site/index.html. For its search, serve the folder: python3 -m http.server -d site"

wheel: .venv/wheel

check-wheel: .venv/wheel
	PYTHON=$(PYTHON) scripts/check-wheel dist/*.whl

test-versions: .venv/wheel
	set -e; for versions in lowest newest; do \
	    $(PYTHON) -m venv --clear .venv-$$versions; \
	    .venv-$$versions/bin/pip install -q dist/*.whl $$($(PYTHON) scripts/requirements.py $$versions); \
	    .venv-$$versions/bin/pytest -q --numprocesses auto tests; \
	done

# `make bench CASES="cox_days logrank"` runs some of the cases.
bench: .venv-bench/installed .venv-unguarded/installed $(PEERS)/installed .venv-adelie/installed
	scripts/install-r survival mets cmprsk riskRegression geepack MASS glmnet
	.venv-bench/bin/python benchmarks/run.py $(CASES)

bench-dask: .venv-bench/installed
	.venv-bench/bin/python benchmarks/scaling.py $(OPTIONS)

# `make validate MODELS="CoxPH FineGray"` runs some of them, and leaves the page as it is.
validate: .venv/built
	OPENBLAS_NUM_THREADS=1 $(BIN)/python validation/run.py $(MODELS)

pictures: .venv/tools
	mkdir -p docs/pictures
	MPLBACKEND=Agg $(BIN)/python scripts/run_docs.py

fixtures:
	scripts/install-r survival cmprsk jsonlite MASS
	cd tests/fixtures && Rscript make_fixtures.R

saved-fits: .venv/test-tools
	PYTHONPATH=tests $(BIN)/python tests/storage/released_files.py

.venv/pyvenv.cfg:
	@echo "Setting up .venv and compiling. Expect 3 to 4 minutes on two cores, this once."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip $(INSTALL) "maturin>=1.9.4,<2" "pip>=25.1"

.venv/built: .venv/pyvenv.cfg pyproject.toml $(RUST_SOURCES)
	@echo "Building riskset..."
	@PATH="$(BIN):$$PATH" MATURIN_PEP517_ARGS=--locked pip $(INSTALL) --no-build-isolation --editable .
	@$(COMPILE)
	@touch $@

.venv/test-tools: .venv/built
	$(BIN)/pip $(INSTALL) --group test
	@$(COMPILE)
	@touch $@

.venv/tools: .venv/test-tools
	$(BIN)/pip $(INSTALL) --group dev
	@touch $@

.venv/docs-tools: .venv/test-tools
	$(BIN)/pip $(INSTALL) --group docs
	@touch $@

.venv/zig: .venv/pyvenv.cfg
	$(BIN)/pip $(INSTALL) "maturin[zig]>=1.9.4,<2"
	@touch $@

.venv/wheel: .venv/zig $(RUST_SOURCES) $(PYTHON_SOURCES)
	rm -rf dist
	PATH="$(BIN):$$PATH" maturin build $(PORTABLE) --out dist
	$(BIN)/maturin sdist --out dist
	touch $@

.venv-bench/installed: .venv/wheel
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install -q "$$(echo dist/*.whl)[dask]"
	touch $@

.venv-unguarded/installed: .venv/wheel
	$(PYTHON) -m venv --clear $(@D)
	PATH="$(BIN):$$PATH" maturin build $(PORTABLE) --features unguarded --out $(@D)
	$(@D)/bin/pip install -q $(@D)/*.whl pyarrow
	touch $@

# coxstream's wheel does not load on every machine.
$(PEERS)/installed: benchmarks/peers.txt
	$(PYTHON) -m venv $(PEERS)
	for peer in $$(cat $<); do \
	    $(PEERS)/bin/pip install -q --no-binary coxstream "$$peer" || echo "$$peer is unavailable."; \
	done
	touch $@

# It needs NumPy 1, which the other peers have left behind.
.venv-adelie/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q "adelie==1.1.*" "numpy<2" pandas || echo "adelie is unavailable."
	touch $@
