PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: replicate test test-quick test-lowest test-newest docs experiments benchmark

# Rerun the paper's study, write its tables to results/, and compare them with the published ones.
replicate: $(VENV)/installed
	$(BIN)/peersim replicate --out results --overwrite

test: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup

# All but the tests that are marked as slow.
test-quick: $(VENV)/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup -m 'not slow'

# A part of the tests: with each dependency at its lower bound, or on the newest Python.
test-lowest test-newest: | $(BIN)/python
	.ci/quick $(@:test-%=%) $(BIN)/python

# The manual as a site: open site/index.html.
docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

# Every other table and figure in results/.
experiments: $(VENV)/installed-dev
	$(BIN)/python experiments/project_star.py
	$(BIN)/python experiments/score_test.py
	$(BIN)/python experiments/pools.py
	$(BIN)/python experiments/intervals.py
	$(BIN)/python experiments/moving_variances.py
	$(BIN)/python experiments/sensitivity.py
	$(BIN)/python experiments/placebos.py
	$(BIN)/python experiments/all_estimators.py
	$(BIN)/python experiments/specification_tests.py
	$(BIN)/python experiments/estimator_choice.py
	$(BIN)/python experiments/planning.py
	$(BIN)/python experiments/balance.py
	$(BIN)/python experiments/regressions.py
	$(BIN)/python experiments/few_groups.py

benchmark: $(VENV)/installed-dev
	$(BIN)/python experiments/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Half of an install is compiling modules that are never imported. Python compiles the rest on first
# use, and must be free to keep them.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

# With an extra: installed-dev or installed-docs.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/installed
