# Each target sets up what it needs in $(VENV); only Python 3.11-3.13 and make are required.
PYTHON ?= python3
VENV ?= .venv
OUT ?= results
BIN := $(VENV)/bin

# The matrices are small, so further BLAS threads only compete with the test workers.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# A stamp file in the environment stands for each installed extra of setup.cfg.
extras = $(addprefix $(VENV)/installed-,$(1))

.PHONY: run test lint studies benchmark docs

run: $(VENV)/installed
	$(BIN)/rsr-pyomo demo --out $(OUT)/demo

test: $(call extras,test)
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 $(ARGS)

lint: $(call extras,dev)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

studies: $(call extras,learn)
	$(ONE_THREAD) $(BIN)/python -m studies all --out $(OUT)

benchmark: $(call extras,benchmark)
	$(ONE_THREAD) $(BIN)/python -m studies speed --out $(OUT)

docs: $(call extras,docs)
	$(BIN)/mkdocs build --strict

$(VENV)/installed: setup.cfg
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
