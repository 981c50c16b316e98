# make demo    invert a built-in case on two ranks and draw the result
# make test    run the tests
# make lint    check style, types and the direction of imports
# make docs    build the manual as a site, in build/docs
# make setup   only set up; the others do that themselves when something is missing
#
# PYTHON=...   an interpreter that has petsc4py; by default one is looked for
# VENV=...     where the environment goes
# ARGS=...     passed on to pytest; "-n 0" runs the tests in one process

PYTHON ?=
VENV ?= .venv
DEMO ?= out/demo
ARGS ?=

# Open MPI 4 and 5 refuse to run as root, or two ranks on one core, unless they are told to.
MPIRUN ?= env OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe mpirun
# The environment's own mpirun is the one that belongs to its PETSc.
IN_VENV = PATH="$$(cd "$(VENV)" && pwd)/bin:$$PATH"
# NumPy's types change with each release, so mypy reads those of one, which is never imported.
STUBS = $(VENV)/share/parcpm/stubs

.PHONY: demo test lint docs setup clean
.NOTPARALLEL:

demo: setup
	"$(VENV)/bin/parcpm" example nematic -o "$(DEMO)/nematic"
	@echo 'mpirun -n 2 parcpm invert $(DEMO)/nematic/case.toml -o $(DEMO)'
	@$(IN_VENV) $(MPIRUN) -n 2 "$(VENV)/bin/parcpm" invert "$(DEMO)/nematic/case.toml" -o "$(DEMO)"
	@echo "The picture is $$(cd "$(DEMO)" && pwd)/report.png"

test: setup
	@$(IN_VENV) python -m pytest -n 2 --dist loadfile $(ARGS)

lint:
	@PYTHON="$(PYTHON)" scripts/setup.sh "$(VENV)" dev
	"$(VENV)/bin/python" -m ruff check .
	"$(VENV)/bin/python" -m ruff format --check .
	"$(VENV)/bin/lint-imports" --no-cache
	@[ -d "$(STUBS)/numpy" ] || "$(VENV)/bin/python" -m pip install --quiet --no-deps --no-compile \
		--only-binary :all: --python-version 3.11 --target "$(STUBS)" numpy==1.24.2
	MYPYPATH="$(STUBS)" "$(VENV)/bin/python" -m mypy

docs:
	@PYTHON="$(PYTHON)" scripts/setup.sh "$(VENV)" dev
	"$(VENV)/bin/python" -m sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs
	@echo "The manual is $$PWD/build/docs/index.html"

setup:
	@PYTHON="$(PYTHON)" scripts/setup.sh "$(VENV)" test

clean:
	rm -rf build dist parcpm/_space/_kernels.so
