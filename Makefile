# Every path here is relative, so the checkout may lie in a folder with a space in its name.

PYTHON ?= python3
BIN := .venv/bin
ENVIRONMENT := .venv/.installed
EXECUTE := $(BIN)/python book/execute.py
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1
PYTEST := $(ONE_THREAD) MPLBACKEND=Agg $(BIN)/pytest -n 2 --dist worksteal

# Runs at a time: N under -jN, one for each core under a bare -j, and otherwise two.
JOBS_FLAG = $(firstword $(filter -j%,$(MAKEFLAGS)))
JOBS = $(if $(JOBS_FLAG),$(or $(JOBS_FLAG:-j%=%),$(shell getconf _NPROCESSORS_ONLN)),2)

# These reach their recipes through the environment, which keeps quotes and spaces as typed.
override PARAMS := $(value PARAMS)
export NOTEBOOK PARAMS RUNS DATA
export GIBBSPDE_SHIFT = $(SHIFT)

# The newest is the last for which all of constraints.txt has builds.
OLDEST_PYTHON := 3.11
NEWEST_PYTHON := 3.14
REQUIRE_PYTHON = "$(PYTHON)" -c 'import sys; \
	old, new = (tuple(map(int, word.split("."))) for word in sys.argv[1:]); \
	sys.exit(not old <= sys.version_info[:2] <= new)' $(OLDEST_PYTHON) $(NEWEST_PYTHON) || { \
	echo "error: the pinned packages need Python $(OLDEST_PYTHON) to $(NEWEST_PYTHON), and $(PYTHON) is" \
	"$$("$(PYTHON)" --version 2>&1). Name another, as in: make $(MAKECMDGOALS) PYTHON=python$(NEWEST_PYTHON)" >&2; \
	exit 1; }

.PHONY: help book test tutorials lint run sweep notebooks reproduce expectations bench measured recheck pins clean
.PHONY: book-runs no-old-pages

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "  make %-13s %s\n", $$1, $$2 }' Makefile

book: no-old-pages book-runs ## Execute the runs that are out of date (-jN at a time) and build the book
	@echo "Building the pages"
	@$(BIN)/jupyter-book build book -W --keep-going --all --quiet
	@echo "Open $$(pwd)/book/_build/html/index.html"

test: $(ENVIRONMENT) ## Run the tests; SHIFT=N gives every run other random numbers
	@$(BIN)/python -m compileall -q src  # for the many tests that start a Python
	$(PYTEST) -m "not tutorial"

tutorials: $(ENVIRONMENT) ## Run each tutorial's visible code as a script, as a reader would copy it
	$(PYTEST) -m tutorial tests/book

lint: $(ENVIRONMENT) ## Check style, formatting and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

run: $(ENVIRONMENT) ## Execute one notebook into runs/: NOTEBOOK=advection_1d PARAMS="particles=500 seed=3"
	@$(EXECUTE) run -- "$$NOTEBOOK" "$$PARAMS"

sweep: $(ENVIRONMENT) ## Execute a list of your own, laid out like notebooks/runs.yml: RUNS=my_runs.yml
	@test -n "$$RUNS" || { echo "error: name the list, as in: make sweep RUNS=my_runs.yml" >&2; exit 1; }
	@$(EXECUTE) sweep --jobs $(JOBS) -- "$$RUNS"

notebooks: $(ENVIRONMENT) ## Convert the notebooks to .ipynb, for Jupyter or plain papermill
	@$(EXECUTE) convert

reproduce: book-runs ## Compare the book's results with the recorded expectations
	$(BIN)/python book/reproduce.py

expectations: book-runs ## Record the book's results as the new expectations
	$(BIN)/python book/reproduce.py --update

bench: .venv-bench/.installed ## Run the benchmarks, in an environment of their own; PARTS selects some
	.venv-bench/bin/python book/benchmark/run.py $(PARTS)

measured: $(ENVIRONMENT) ## Calibrate on the measured data sets in the folder DATA; PARTS selects some
	$(ONE_THREAD) $(BIN)/python book/measured/run.py "$$DATA" $(PARTS)

recheck: $(ENVIRONMENT) ## Hold the quick data sets in DATA, or PARTS, to what `make measured` recorded
	$(ONE_THREAD) $(BIN)/python book/measured/run.py --check "$$DATA" $(PARTS)

# Needs uv alone, so that it still works when the old pins contradict pyproject.toml.
pins: | $(BIN)/uv ## Regenerate constraints.txt from pyproject.toml
	$(BIN)/uv pip compile pyproject.toml --extra book --extra dask --extra fast --extra umbridge \
		--extra test --universal --python-version 3.11 --no-header --no-annotate --quiet --output-file constraints.txt

clean: ## Delete the built book, its runs and the caches; keep runs/ and the environments
	rm -rf book/_build book/runs dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
	for source in notebooks/*.py; do rm -f "$${source%.py}.ipynb"; done

book-runs: $(ENVIRONMENT)
	@$(EXECUTE) book --jobs $(JOBS) $(ONLY)

# Old pages would outlive a failed run, and Sphinx's cache would hide warnings it gave before.
no-old-pages:
	@rm -rf book/_build

$(BIN)/uv:
	@$(REQUIRE_PYTHON)
	@echo "Creating the environment in .venv"
	@test -x $(BIN)/pip || "$(PYTHON)" -m venv .venv
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

# Compiled now, or every notebook does it anew wherever Python may not write its cache.
$(ENVIRONMENT): pyproject.toml constraints.txt | $(BIN)/uv
	@echo "Installing the pinned packages"
	@$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python \
		--constraint constraints.txt --editable ".[book,dask,fast,umbridge,test]"
	@touch $@

# pocoMC pulls in PyTorch; the pin keeps it to the release that the timings were made with.
.venv-bench/.installed: pyproject.toml constraints.txt
	@$(REQUIRE_PYTHON)
	"$(PYTHON)" -m venv .venv-bench
	grep -E '^(numpy|scipy|scikit-fem|emcee)==' constraints.txt > .venv-bench/constraints.txt
	.venv-bench/bin/python -m pip install --constraint .venv-bench/constraints.txt \
		torch==2.13.0 --editable ".[bench,fast]"
	@touch $@
