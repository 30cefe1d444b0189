PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

NATIVE := setup.py $(wildcard torchsep/kernels/fused/cpp/*)

.PHONY: demo test test-oldest coverage fuzz lint dist check-dist sanitize reference site bench bench-gpu tables

demo: $(VENV)/.installed
	$(BIN)/torchsep demo

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

# The tests, with the lines that they never reach in htmlcov/.
coverage: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --cov --cov-report=term --cov-report=html

# In an environment of its own, with every library at its lower bound.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install -c .venv-oldest/constraints.txt -e '.[dev]'
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

fuzz: $(VENV)/.installed-dev
	$(BIN)/python -m pip install atheris
	$(BIN)/python tests/fuzz.py $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The wheel is built from the sdist. On Linux, auditwheel checks what it links to, and gives it a manylinux tag.
dist: $(VENV)/.installed-dev
	rm -rf dist torchsep.egg-info/SOURCES.txt
	TORCHSEP_STRICT_BUILD=1 $(BIN)/python -m build --quiet
ifeq ($(shell uname),Linux)
	$(BIN)/auditwheel repair --patcher none --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
endif
	$(BIN)/twine check --strict dist/*

check-dist: dist
	.ci/check-dist $(BIN)/python

sanitize: $(VENV)/.installed-dev
	.ci/sanitize $(BIN)/python

reference: $(VENV)/.installed
	$(BIN)/python docs/reference.py

site: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py $(ARGS)

bench-gpu: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/card.py --device cuda $(ARGS)

# `make tables DATA=FOLDER`; ARGS="--only arberet songs" remakes some of them.
tables: $(VENV)/.installed-words
	$(if $(DATA),,$(error name the folder of recordings: make tables DATA=FOLDER))
	$(BIN)/python docs/tables.py "$(DATA)" $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install -e '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-words: $(VENV)/.installed-dev
	$(BIN)/python -m pip install -e '.[dev,words]'
	touch $@
